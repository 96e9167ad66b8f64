format: 1
seed_everything: 0
trainer:
  accelerator: auto
  strategy: auto
  devices: 1
  num_nodes: 1
  precision: null
  logger: null
  callbacks: null
  fast_dev_run: false
  max_epochs: null
  min_epochs: null
  max_steps: 20
  min_steps: null
  max_time: null
  limit_train_batches: null
  limit_val_batches: null
  limit_test_batches: null
  limit_predict_batches: null
  overfit_batches: 0.0
  val_check_interval: null
  check_val_every_n_epoch: 1
  num_sanity_val_steps: 0
  log_every_n_steps: null
  enable_checkpointing: null
  enable_progress_bar: null
  enable_model_summary: false
  accumulate_grad_batches: 1
  gradient_clip_val: null
  gradient_clip_algorithm: null
  deterministic: null
  benchmark: null
  inference_mode: true
  use_distributed_sampler: true
  profiler: null
  detect_anomaly: false
  barebones: false
  plugins: null
  sync_batchnorm: false
  reload_dataloaders_every_n_epochs: 0
  default_root_dir: runs
  enable_autolog_hparams: false
  model_registry: null
model:
  class_path: hamgan.GaussianGAN
  init_args:
    loss: wasserstein
    start: null
data:
  class_path: hamgan.GaussianDataModule
  init_args:
    n: 50
    batch_size: 5
    source: null
    columns: null
    encoding: null
    delimiter: null
    decimal: null
    header: null
    seed: null
    pairs: 1
    chunk_size: 10000
    micro_batch_size: null
    num_workers: 0
    diagonal: null
    probabilities: null
method:
  class_path: hamgan.LSVRHG
  init_args:
    lr: 0.02
    p: 0.2
    restart_every: null
    optimizer:
      class_path: torch.optim.Adam
      init_args:
        lr: 0.001
        betas:
        - 0.9
        - 0.999
        eps: 1.0e-08
        weight_decay: 0.0
        amsgrad: false
        foreach: null
        maximize: false
        capturable: false
        differentiable: false
        fused: null
        decoupled_weight_decay: false
    scheduler:
      class_path: hamgan.DecreasingLR
      init_args:
        switch_step: 5
        mu: null
    compile: false
    momentum: 0.0
    clip_norm: null
    output: last
monitor:
  every: 50
  exact_up_to: 20000
quality:
  every: 1000
  count: 2000
  extra: null
  features: null
diagnostics:
  every: 0
  eigenvalues: 6
  verdict: true
checkpoint:
  every: 1000
  best: null
  mode: null

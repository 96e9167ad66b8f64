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
  max_steps: 3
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
  class_path: hamgan.GAN
  init_args:
    generator:
      class_path: hamgan.UNetGenerator
      init_args:
        width: 2
    discriminator:
      class_path: hamgan.PatchDiscriminator
      init_args:
        width: 2
        depth: 3
    loss: nonsaturating
    r1: 0.0
    r2: 0.0
    gradient_penalty: 0.0
    ema_decay: 0.995
    discriminator_output: logit
    reconstruction: 100.0
    clip: null
    augment: null
    r1_every: 1
data:
  class_path: hamgan.GANDataModule
  init_args:
    source: data
    latent_dim: 1
    batch_size: 4
    latents: fresh
    conditional: paired
    chunk_size: 128
    columns: null
    label_column: null
    image_size: null
    channels: null
    encoding: null
    delimiter: null
    decimal: null
    header: null
    array: null
    seed: null
    pairs: 1
    micro_batch_size: null
    num_workers: 0
    diagonal: null
    probabilities: null
    steps_per_epoch: null
method:
  class_path: hamgan.Consensus
  init_args:
    lr: 0.008
    weight: 0.01
    estimator: biased
    one_sided: true
    every: 1
    optimizer:
      class_path: torch.optim.Adam
      init_args:
        lr: 0.001
        betas:
        - 0.5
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
    scheduler: null
    compile: false
    momentum: 0.0
    clip_norm: null
    output: last
    checks: warn
monitor:
  every: 2000
  exact_up_to: 20000
quality:
  every: 500
  count: 16
  extra: null
  features: null
diagnostics:
  every: 0
  eigenvalues: 6
  verdict: true
checkpoint:
  every: 1000
  best: quality/error
  mode: null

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
  class_path: hamgan.TableGAN
  init_args:
    generator:
      class_path: hamgan.MLPGenerator
      init_args:
        hidden:
        - 4
        activation: leaky_relu
        init: default
    discriminator:
      class_path: hamgan.MLPDiscriminator
      init_args:
        hidden:
        - 4
        activation: leaky_relu
        init: default
    ema_decay: 0.995
    temperature: 0.2
    blur: null
    sift: true
    loss: nonsaturating
    r1: 0.0
    r2: 0.0
    gradient_penalty: 0.0
    discriminator_output: logit
    reconstruction: 0.0
    clip: null
    augment: null
    r1_every: 1
data:
  class_path: hamgan.TableDataModule
  init_args:
    source: data.csv
    latent_dim: 2
    batch_size: 4
    conditional: false
    columns: null
    label_column: null
    types: null
    relations: true
    sheet: null
    latents: fresh
    chunk_size: 512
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
    lr: 0.002
    weight: 1.0
    estimator: biased
    one_sided: false
    every: 1
    optimizer:
      class_path: torch.optim.RMSprop
      init_args:
        lr: 0.001
        alpha: 0.9
        eps: 1.0e-05
        weight_decay: 0.0
        momentum: 0.0
        centered: false
        capturable: false
        foreach: null
        maximize: false
        differentiable: false
    scheduler:
      class_path: torch.optim.lr_scheduler.LinearLR
      init_args:
        start_factor: 1.0
        end_factor: 0.2
        total_iters: 2000
        last_epoch: -1
    compile: false
    momentum: 0.0
    clip_norm: null
    output: last
    checks: warn
monitor:
  every: 500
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
  best: quality/frechet
  mode: null

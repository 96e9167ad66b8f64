# Believable rows for your own table, of any types.
model:
  class_path: TableGAN
  init_args:
    generator:
      class_path: MLPGenerator
      init_args: {hidden: [128, 128]}
    discriminator:
      class_path: MLPDiscriminator
      init_args: {hidden: [128, 128]}
    ema_decay: 0.995
data:
  class_path: TableDataModule
method:
  class_path: Consensus
  init_args:
    lr: 2e-3
    weight: 1
    optimizer: {include: rmsprop.yaml}
    scheduler:
      class_path: torch.optim.lr_scheduler.LinearLR
      init_args: {start_factor: 1, end_factor: 0.2, total_iters: 2000}
monitor:
  every: 500
quality:
  every: 500
checkpoint:
  best: quality/frechet
trainer:
  max_steps: 2000

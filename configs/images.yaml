# Residual networks for your own photographs.
model:
  class_path: GAN
  init_args:
    generator:
      class_path: NormFreeGenerator
      init_args: {width: 32}
    discriminator:
      class_path: NormFreeDiscriminator
      init_args: {width: 32}
    loss: nonsaturating
    r1: auto
    r1_every: 4
    augment_probability: adaptive
    ema_decay: 0.998
data:
  class_path: GANDataModule
  init_args: {latent_dim: 64, batch_size: 16, chunk_size: 128, flip: true}
method:
  class_path: SGDA
  init_args:
    lr: 2e-3
    optimizer:
      class_path: hamgan.SOAP
      init_args: {betas: [0.0, 0.99], weight_decay: 0.05}
    scheduler:
      class_path: torch.optim.lr_scheduler.LinearLR
      init_args: {start_factor: 1, end_factor: 0.1, total_iters: 11000}
monitor:
  every: 4000
quality:
  every: 1000
  count: auto
  features: {class_path: hamgan.metrics.LearnedFeatures}
checkpoint:
  best: quality/frechet
trainer:
  max_steps: 11000

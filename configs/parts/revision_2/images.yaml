# A DCGAN for your own images.
model:
  class_path: GAN
  init_args:
    generator:
      class_path: DCGANGenerator
      init_args: {width: 16}
    discriminator:
      class_path: DCGANDiscriminator
      init_args: {width: 16}
    loss: nonsaturating
    r1: 0.3
    r1_every: 4
    ema_decay: 0.995
data:
  class_path: GANDataModule
  init_args: {latent_dim: 32, batch_size: 16, chunk_size: 128}
method:
  class_path: AlternatingGDA
  init_args:
    lr: 3e-3
    optimizer:
      class_path: torch.optim.Adam
      init_args: {betas: [0.0, 0.99]}
    scheduler:
      class_path: torch.optim.lr_scheduler.LinearLR
      init_args: {start_factor: 1, end_factor: 0.1, total_iters: 20000}
monitor:
  every: 2000
quality:
  every: 500
  count: 500
  features: {class_path: hamgan.metrics.LearnedFeatures}
checkpoint:
  best: quality/frechet
trainer:
  max_steps: 20000

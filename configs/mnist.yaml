# A conditional DCGAN on 5,000 MNIST digits, trained by alternating Adam with lazy R1.
model:
  class_path: GAN
  init_args:
    generator:
      class_path: DCGANGenerator
      init_args: {width: 8}
    discriminator:
      class_path: DCGANDiscriminator
      init_args: {width: 8}
    loss: nonsaturating
    r1: 0.3
    r1_every: 4
    ema_decay: 0.995
data:
  class_path: GANDataModule
  init_args: {source: mnist, conditional: true, latent_dim: 32, batch_size: 16, chunk_size: 256}
method:
  class_path: AlternatingGDA
  init_args:
    lr: 3e-3
    optimizer:
      class_path: torch.optim.Adam
      init_args: {betas: [0.0, 0.99]}
    scheduler:
      class_path: torch.optim.lr_scheduler.LinearLR
      init_args: {start_factor: 1, end_factor: 0.1, total_iters: 12000}
monitor:
  every: 2000
quality:
  every: 1000
  features: {class_path: hamgan.metrics.LearnedFeatures}
checkpoint:
  best: quality/frechet
trainer:
  max_steps: 12000

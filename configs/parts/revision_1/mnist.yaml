# A conditional DCGAN on 5,000 MNIST digits, trained by consensus optimisation.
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
    ema_decay: 0.995
data:
  class_path: GANDataModule
  init_args: {source: mnist, conditional: true, latent_dim: 32, batch_size: 16, chunk_size: 256}
method:
  class_path: Consensus
  init_args:
    lr: 3e-3
    weight: 0.1
    optimizer: {include: rmsprop.yaml}
monitor:
  every: 2000
quality:
  every: 500
checkpoint:
  best: quality/frechet
trainer:
  max_steps: 12000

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
    ema_decay: 0.995
data:
  class_path: GANDataModule
  init_args: {latent_dim: 32, batch_size: 16, chunk_size: 128}
method:
  class_path: Consensus
  init_args:
    lr: 1e-3
    weight: 0.1
    optimizer: {include: rmsprop.yaml}
monitor:
  every: 2000
quality:
  every: 500
  count: 500
checkpoint:
  best: quality/frechet
trainer:
  max_steps: 20000

# A GAN of two MLPs on a ring of 8 Gaussians, trained by consensus optimisation.
model:
  class_path: GAN
  init_args:
    generator:
      class_path: MLPGenerator
      init_args: {hidden: [64, 64, 64], activation: relu, init: xavier}
    discriminator:
      class_path: MLPDiscriminator
      init_args: {hidden: [64, 64, 64], activation: relu, init: xavier}
    loss: nonsaturating
    ema_decay: 0.995
data:
  class_path: GANDataModule
  init_args: {source: ring, latent_dim: 4, batch_size: 128}
method:
  class_path: Consensus
  init_args:
    lr: 2e-3
    weight: 0.3
    optimizer: {include: rmsprop.yaml}
monitor:
  every: 1000
quality:
  every: 400
checkpoint:
  best: quality/good
trainer:
  max_steps: 4000

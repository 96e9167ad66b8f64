# A GAN of two MLPs on scikit-learn's 8×8 digits, trained by consensus optimisation.
model:
  class_path: GAN
  init_args:
    generator:
      class_path: MLPGenerator
      init_args: {hidden: [128, 128]}
    discriminator:
      class_path: MLPDiscriminator
      init_args: {hidden: [128, 128]}
    loss: nonsaturating
    ema_decay: 0.995
data:
  class_path: GANDataModule
  init_args: {source: digits, latent_dim: 16, batch_size: 64}
method:
  class_path: Consensus
  init_args:
    lr: 1e-3
    weight: 1
    optimizer: {include: rmsprop.yaml}
monitor:
  every: 500
quality:
  every: 500
checkpoint:
  best: quality/frechet
trainer:
  max_steps: 6000

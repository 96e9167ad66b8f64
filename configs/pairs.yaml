# From image to image, on your own folder with input/ and target/ in it.
model:
  class_path: GAN
  init_args:
    generator:
      class_path: UNetGenerator
      init_args: {width: 16}
    discriminator:
      class_path: PatchDiscriminator
      init_args: {width: 16}
    loss: nonsaturating
    reconstruction: 100
    ema_decay: 0.995
data:
  class_path: GANDataModule
  init_args: {conditional: paired, latent_dim: 1, batch_size: 16, chunk_size: 128}
method:
  class_path: Consensus
  init_args:
    lr: 8e-3
    weight: 0.01
    one_sided: true  # the full term would spoil the reconstruction
    optimizer:
      class_path: torch.optim.Adam
      init_args: {betas: [0.5, 0.999]}
monitor:
  every: 2000
quality:
  every: 500
  count: 500
checkpoint:
  best: quality/error
trainer:
  max_steps: 10000

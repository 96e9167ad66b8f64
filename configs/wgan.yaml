# A Wasserstein GAN that learns a Gaussian, solved by VRConsensus.
model:
  class_path: GaussianGAN
  init_args: {loss: wasserstein}
data:
  class_path: GaussianDataModule
  init_args: {n: 10000, batch_size: 100}
method:
  class_path: VRConsensus
  init_args:
    lr: [0.1, 0.02]  # a faster generator leaves σ = 0 before the discriminator can trap it there
    weight: 0.3
monitor:
  every: 50
trainer:
  max_steps: 2000

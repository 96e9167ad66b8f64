# A non-saturating GAN that learns a Gaussian, solved by VRConsensus.
model:
  class_path: GaussianGAN
  init_args: {loss: nonsaturating}
data:
  class_path: GaussianDataModule
  init_args: {n: 10000, batch_size: 100}
method:
  class_path: VRConsensus
  init_args: {lr: 0.02, weight: 0.3}
monitor:
  every: 50
trainer:
  max_steps: 2000

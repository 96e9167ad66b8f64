# A Wasserstein GAN that learns a Gaussian, solved by L-SVRHG.
model:
  class_path: GaussianGAN
  init_args: {loss: wasserstein}
data:
  class_path: GaussianDataModule
  init_args: {n: 10000, batch_size: 100}
method:
  class_path: LSVRHG
  init_args: {lr: 0.02}
monitor:
  every: 50
trainer:
  max_steps: 2000

# The paper's bilinear game (n = d = 100), solved by L-SVRHG.
model: Bilinear
data:
  class_path: BilinearDataModule
  init_args: {n: 100, dim: 100}
method:
  class_path: LSVRHG
  init_args: {lr: 10}
trainer:
  max_steps: 16000

# The paper's sufficiently bilinear game, solved by L-SVRHG.
model:
  class_path: SufficientlyBilinear
  init_args: {delta: 7}
data:
  class_path: BilinearDataModule
  init_args: {n: 100, dim: 100}
method:
  class_path: LSVRHG
  init_args: {lr: 0.1}
trainer:
  max_steps: 32000

# The bilinear game with b = c = 0, where all components share the equilibrium.
base: bilinear
data:
  init_args: {interpolated: true}
seeds: 10
steps: 16000
metric: distance/optimum_relative
methods:
  SHGD: {class_path: SHGD, init_args: {lr: 0.5}}
  SHGD, biased: {class_path: SHGD, init_args: {lr: 0.5, estimator: biased}}
  L-SVRHG: {class_path: LSVRHG, init_args: {lr: 10, p: 0.01}}

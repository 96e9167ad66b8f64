# The sufficiently bilinear game with b = c = 0, where all components share the equilibrium.
base: sufficiently_bilinear
data:
  init_args: {interpolated: true}
seeds: 10
steps: 32000
metric: hamiltonian/relative
methods:
  SHGD: {class_path: SHGD, init_args: {lr: 0.02}}
  SHGD, biased: {class_path: SHGD, init_args: {lr: 0.01, estimator: biased}}
  L-SVRHG: {class_path: LSVRHG, init_args: {lr: 0.1, p: 0.01}}

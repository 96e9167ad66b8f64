# The sufficiently bilinear game with random positive definite matrices.
# Step sizes are from tuning/sufficiently_bilinear_positive_definite.
base: sufficiently_bilinear
data:
  init_args: {matrices: positive_definite}
seeds: 10
gradients: 7500
metric: hamiltonian/relative
methods:
  SGDA: {class_path: SGDA, init_args: {lr: 1e-4}}
  SHGD: {class_path: SHGD, init_args: {lr: 1e-4}}
  SHGD, decreasing step:
    class_path: SHGD
    init_args:
      lr: 1e-3
      scheduler: {class_path: DecreasingLR, init_args: {switch_step: 100}}
  SHGD, biased: {class_path: SHGD, init_args: {lr: 1e-4, estimator: biased}}
  SVRE: {class_path: SVRE, init_args: {lr: 1e-3, p: 0.01}}
  L-SVRHG: {class_path: LSVRHG, init_args: {lr: 1e-3, p: 0.01}}

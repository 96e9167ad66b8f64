# Chooses the step sizes of paper/sufficiently_bilinear_positive_definite.
base: sufficiently_bilinear
data:
  init_args: {matrices: positive_definite}
tuning_seeds: 2
seeds: 2
points: 5
gradients: 7500
metric: hamiltonian/relative
methods:
  SGDA: {class_path: SGDA, init_args: {lr: [1e-4, 3e-4, 1e-3, 3e-3, 1e-2]}}
  SHGD: {class_path: SHGD, init_args: {lr: [3e-5, 1e-4, 3e-4, 1e-3, 3e-3]}}
  SHGD, decreasing step:
    class_path: SHGD
    init_args:
      lr: [3e-5, 1e-4, 3e-4, 1e-3, 3e-3]
      scheduler: {class_path: DecreasingLR, init_args: {switch_step: 100}}
  SHGD, biased: {class_path: SHGD, init_args: {lr: [3e-5, 1e-4, 3e-4, 1e-3, 3e-3], estimator: biased}}
  SVRE: {class_path: SVRE, init_args: {lr: [1e-4, 3e-4, 1e-3, 3e-3, 1e-2], p: 0.01}}
  L-SVRHG: {class_path: LSVRHG, init_args: {lr: [3e-5, 1e-4, 3e-4, 1e-3, 3e-3], p: 0.01}}

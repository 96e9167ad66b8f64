# Chooses the step sizes of paper/bilinear_positive_definite.
base: bilinear
data:
  init_args: {matrices: positive_definite}
tuning_seeds: 2
seeds: 2
points: 5
gradients: 7500
metric: distance/optimum_relative
methods:
  SGDA: {class_path: SGDA, init_args: {lr: [0.001, 0.003, 0.01, 0.03, 0.1]}}
  SHGD: {class_path: SHGD, init_args: {lr: [0.001, 0.003, 0.01, 0.03, 0.1]}}
  SHGD, decreasing step:
    class_path: SHGD
    init_args:
      lr: [0.001, 0.003, 0.01, 0.03, 0.1]
      scheduler: {class_path: DecreasingLR, init_args: {switch_step: 100}}
  SHGD, biased: {class_path: SHGD, init_args: {lr: [0.001, 0.003, 0.01, 0.03, 0.1], estimator: biased}}
  SVRE: {class_path: SVRE, init_args: {lr: [0.001, 0.003, 0.01, 0.03, 0.1], p: 0.01}}
  L-SVRHG: {class_path: LSVRHG, init_args: {lr: [0.001, 0.003, 0.01, 0.03, 0.1], p: 0.01}}

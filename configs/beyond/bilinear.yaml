# What a tuned step size, momentum and importance sampling each save on the bilinear game.
base: bilinear
seeds: 10
tuning_seeds: 10
gradients: 24000
metric: distance/optimum_relative
methods:
  the paper's setting:
    method: {class_path: LSVRHG, init_args: {lr: 10}}
    gradients: 96000
  tuned step: {class_path: LSVRHG, init_args: {lr: [20, 30, 45, 60, 80, 100]}}
  momentum: {class_path: LSVRHG, init_args: {lr: [5, 10, 20], momentum: [0.5, 0.8]}}
  diagonal sampling:
    method: {class_path: LSVRHG, init_args: {lr: [45, 70, 100]}}
    data: {init_args: {diagonal: [0.5, 0.9]}}
  smoothness sampling:
    method: {class_path: LSVRHG, init_args: {lr: [30, 45, 70, 100, 140, 200]}}
    data: {init_args: {probabilities: smoothness}}

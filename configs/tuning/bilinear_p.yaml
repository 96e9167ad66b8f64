# L-SVRHG's refresh probability on the bilinear game, at equal cost.
base: bilinear
seeds: 10
tuning_seeds: 10
gradients: 96000
points: 10
metric: distance/optimum_relative
methods:
  L-SVRHG: {class_path: LSVRHG, init_args: {lr: 10, p: [0.001, 0.003, 0.01, 0.03, 0.1]}}

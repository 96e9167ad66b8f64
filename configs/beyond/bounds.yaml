# The theorems' step sizes on the bilinear game, beside their bounds.
base: bilinear
seeds: 10
steps: 200000
metric: distance/optimum_relative
methods:
  SHGD: {class_path: SHGD, init_args: {lr: theory}}
  SHGD, decreasing step:
    class_path: SHGD
    init_args:
      lr: theory
      scheduler: {class_path: DecreasingLR, init_args: {switch_step: theory}}
  L-SVRHG:
    method: {class_path: LSVRHG, init_args: {lr: theory}}
    steps: 66000

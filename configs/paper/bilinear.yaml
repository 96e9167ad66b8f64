# The paper's bilinear game.
base: bilinear
seeds: 10
metric: distance/optimum_relative
methods:
  SGDA:
    method: {class_path: SGDA, init_args: {lr: 0.1}}
    steps: 50000
  SHGD:
    method: {class_path: SHGD, init_args: {lr: 0.5}}
    steps: 50000
  SHGD, decreasing step:
    method:
      class_path: SHGD
      init_args:
        lr: 0.5
        scheduler: {class_path: DecreasingLR, init_args: {switch_step: 10000}}
    steps: 50000
  SHGD, biased:
    method: {class_path: SHGD, init_args: {lr: 0.5, estimator: biased}}
    steps: 50000
  SVRE:
    method: {class_path: SVRE, init_args: {lr: 0.3, p: 0.01, restart_p: 0.1}}
    steps: 20000
  L-SVRHG:
    method: {class_path: LSVRHG, init_args: {lr: 10, p: 0.01}}
    steps: 16000

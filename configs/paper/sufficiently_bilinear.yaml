# The paper's sufficiently bilinear game.
base: sufficiently_bilinear
seeds: 10
metric: hamiltonian/relative
methods:
  SHGD:
    method: {class_path: SHGD, init_args: {lr: 0.02}}
    steps: 100000
  SHGD, decreasing step:
    method:
      class_path: SHGD
      init_args:
        lr: 0.02
        scheduler: {class_path: DecreasingLR, init_args: {switch_step: 10000}}
    steps: 100000
  SHGD, biased:
    method: {class_path: SHGD, init_args: {lr: 0.01, estimator: biased}}
    steps: 100000
  SVRE:
    method: {class_path: SVRE, init_args: {lr: 0.05, p: 0.1, restart_p: 0.1}}
    steps: 14000
  L-SVRHG:
    method: {class_path: LSVRHG, init_args: {lr: 0.1, p: 0.01}}
    steps: 32000
  L-SVRHG, restart:
    method: {class_path: LSVRHG, init_args: {lr: 0.1, p: 0.01, restart_every: 1000}}
    steps: 32000

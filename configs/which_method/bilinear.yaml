# Every method on bilinear, at equal cost.
base: bilinear
seeds: 5
tuning_seeds: 5
points: 10
gradients: 12000
metric: hamiltonian/relative
methods:
  SGDA: {class_path: SGDA, init_args: {lr: &steps [0.01, 0.03, 0.1, 0.4, 1.5]}}
  SGDA, averaged: {class_path: SGDA, init_args: {lr: *steps, output: average}}
  Alternating: {class_path: AlternatingGDA, init_args: {lr: *steps}}
  Extragradient: {class_path: Extragradient, init_args: {lr: *steps}}
  Optimistic: {class_path: OptimisticGDA, init_args: {lr: *steps}}
  Lookahead: {class_path: Lookahead, init_args: {lr: *steps, method: SGDA, every: 300}}
  SVRE: {class_path: SVRE, init_args: {lr: *steps}}
  SGA: {class_path: SGA, init_args: {lr: *steps, weight: 1}}
  SGA, not aligned: {class_path: SGA, init_args: {lr: *steps, weight: 1, align: false}}
  Consensus: {class_path: Consensus, init_args: {lr: *steps, weight: 1}}
  VRConsensus: {class_path: VRConsensus, init_args: {lr: *steps, weight: 1}}
  HGD: {class_path: HGD, init_args: {lr: [125, 500, 2000, 8000, 32000]}}
  SHGD: {class_path: SHGD, init_args: {lr: [0.03, 0.1, 0.4, 1.5, 6]}}
  L-SVRHG: {class_path: LSVRHG, init_args: {lr: [4, 10, 25, 60, 150]}}

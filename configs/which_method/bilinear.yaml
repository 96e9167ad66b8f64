# Every method on bilinear, at equal cost.
base: bilinear
seeds: 5
tuning_seeds: 2
points: 10
gradients: 12000
metric: hamiltonian/relative
methods:
  SGDA: {class_path: SGDA, init_args: {lr: [0.03, 0.1, 0.4]}}
  SGDA, averaged: {class_path: SGDA, init_args: {lr: [0.03, 0.1, 0.4], output: average}}
  Alternating: {class_path: AlternatingGDA, init_args: {lr: [0.03, 0.1, 0.4]}}
  Extragradient: {class_path: Extragradient, init_args: {lr: [0.03, 0.1, 0.4]}}
  Optimistic: {class_path: OptimisticGDA, init_args: {lr: [0.03, 0.1, 0.4]}}
  Lookahead: {class_path: Lookahead, init_args: {lr: [0.03, 0.1, 0.4], method: SGDA, every: 300}}
  SVRE: {class_path: SVRE, init_args: {lr: [0.03, 0.1, 0.4]}}
  SGA: {class_path: SGA, init_args: {lr: [0.03, 0.1, 0.4], weight: 1}}
  Consensus: {class_path: Consensus, init_args: {lr: [0.03, 0.1, 0.4], weight: 1}}
  VRConsensus: {class_path: VRConsensus, init_args: {lr: [0.03, 0.1, 0.4], weight: 1}}
  HGD: {class_path: HGD, init_args: {lr: [500, 2000, 8000]}}
  SHGD: {class_path: SHGD, init_args: {lr: [0.1, 0.4, 1.5]}}
  L-SVRHG: {class_path: LSVRHG, init_args: {lr: [10, 25, 60]}}

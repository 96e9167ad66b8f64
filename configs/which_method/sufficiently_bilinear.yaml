# Every method on sufficiently_bilinear, at equal cost.
base: sufficiently_bilinear
seeds: 5
tuning_seeds: 2
points: 10
gradients: 12000
metric: hamiltonian/relative
methods:
  SGDA: {class_path: SGDA, init_args: {lr: [0.005, 0.02, 0.08]}}
  SGDA, averaged: {class_path: SGDA, init_args: {lr: [0.005, 0.02, 0.08], output: average}}
  Alternating: {class_path: AlternatingGDA, init_args: {lr: [0.005, 0.02, 0.08]}}
  Extragradient: {class_path: Extragradient, init_args: {lr: [0.005, 0.02, 0.08]}}
  Optimistic: {class_path: OptimisticGDA, init_args: {lr: [0.005, 0.02, 0.08]}}
  Lookahead: {class_path: Lookahead, init_args: {lr: [0.005, 0.02, 0.08], method: SGDA, every: 300}}
  SVRE: {class_path: SVRE, init_args: {lr: [0.005, 0.02, 0.08]}}
  SGA: {class_path: SGA, init_args: {lr: [0.005, 0.02, 0.08], weight: 1}}
  Consensus: {class_path: Consensus, init_args: {lr: [0.005, 0.02, 0.08], weight: 1}}
  VRConsensus: {class_path: VRConsensus, init_args: {lr: [0.005, 0.02, 0.08], weight: 1}}
  HGD: {class_path: HGD, init_args: {lr: [10, 40, 150]}}
  SHGD: {class_path: SHGD, init_args: {lr: [0.003, 0.01, 0.04]}}
  L-SVRHG: {class_path: LSVRHG, init_args: {lr: [0.15, 0.4, 1]}}

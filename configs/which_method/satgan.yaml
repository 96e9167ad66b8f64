# Every method on satgan, at equal cost.
base: satgan
seeds: 5
tuning_seeds: 2
points: 10
gradients: 300000
metric: [hamiltonian/relative, distance/generator]
methods:
  SGDA: {class_path: SGDA, init_args: {lr: [0.02, 0.06, 0.2]}}
  SGDA, averaged: {class_path: SGDA, init_args: {lr: [0.02, 0.06, 0.2], output: average}}
  Alternating: {class_path: AlternatingGDA, init_args: {lr: [0.02, 0.06, 0.2]}}
  Extragradient: {class_path: Extragradient, init_args: {lr: [0.02, 0.06, 0.2]}}
  Optimistic: {class_path: OptimisticGDA, init_args: {lr: [0.02, 0.06, 0.2]}}
  Lookahead: {class_path: Lookahead, init_args: {lr: [0.02, 0.06, 0.2], method: SGDA, every: 10}}
  SVRE: {class_path: SVRE, init_args: {lr: [0.02, 0.06, 0.2]}}
  SGA: {class_path: SGA, init_args: {lr: [0.02, 0.06, 0.2], weight: 0.3}}
  Consensus: {class_path: Consensus, init_args: {lr: [0.02, 0.06, 0.2], weight: 0.3}}
  VRConsensus: {class_path: VRConsensus, init_args: {lr: [0.02, 0.06, 0.2], weight: 0.3}}
  HGD: {class_path: HGD, init_args: {lr: [0.06, 0.2, 0.6]}}
  SHGD: {class_path: SHGD, init_args: {lr: [0.02, 0.06, 0.2]}}
  L-SVRHG: {class_path: LSVRHG, init_args: {lr: [0.02, 0.06, 0.2]}}

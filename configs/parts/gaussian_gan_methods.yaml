# Every method, with a grid of step sizes that suits the GaussianGANs.
SGDA: {class_path: SGDA, init_args: {lr: &steps [0.006, 0.02, 0.06, 0.2, 0.6]}}
SGDA, averaged: {class_path: SGDA, init_args: {lr: *steps, output: average}}
Alternating: {class_path: AlternatingGDA, init_args: {lr: *steps}}
Extragradient: {class_path: Extragradient, init_args: {lr: *steps}}
Optimistic: {class_path: OptimisticGDA, init_args: {lr: *steps}}
Lookahead: {class_path: Lookahead, init_args: {lr: *steps, method: SGDA, every: 10}}
SVRE: {class_path: SVRE, init_args: {lr: *steps}}
SGA: {class_path: SGA, init_args: {lr: *steps, weight: 0.3}}
SGA, not aligned: {class_path: SGA, init_args: {lr: *steps, weight: 0.3, align: false}}
Consensus: {class_path: Consensus, init_args: {lr: *steps, weight: 0.3}}
VRConsensus: {class_path: VRConsensus, init_args: {lr: *steps, weight: 0.3}}
HGD: {class_path: HGD, init_args: {lr: [0.06, 0.2, 0.6, 2, 6]}}
SHGD: {class_path: SHGD, init_args: {lr: *steps}}
L-SVRHG: {class_path: LSVRHG, init_args: {lr: *steps}}

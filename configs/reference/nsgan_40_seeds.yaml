# The paper's methods and VRConsensus on nsgan, over 40 seeds.
base: nsgan
seeds: 40
steps: 2000
points: 10
metric: [hamiltonian/relative, distance/generator]
methods:
  SGDA: {class_path: SGDA, init_args: {lr: 0.02}}
  Consensus: {class_path: Consensus, init_args: {lr: 0.02, weight: 10}}
  SHGD: {class_path: SHGD, init_args: {lr: 0.02}}
  L-SVRHG: {class_path: LSVRHG, init_args: {lr: 0.02}}
  VRConsensus, weight 0.3: {class_path: VRConsensus, init_args: {lr: 0.02, weight: 0.3}}
  VRConsensus, weight 1: {class_path: VRConsensus, init_args: {lr: 0.02, weight: 1}}

# The paper's GaussianGAN as satGAN.
base: satgan
seeds: 10
steps: 2000
metric: [hamiltonian/relative, distance/generator_relative]
methods:
  SGDA: {class_path: SGDA, init_args: {lr: 0.02}}
  Consensus: {class_path: Consensus, init_args: {lr: 0.02, weight: 10}}
  SHGD: {class_path: SHGD, init_args: {lr: 0.02}}
  L-SVRHG: {class_path: LSVRHG, init_args: {lr: 0.02, p: 0.01}}

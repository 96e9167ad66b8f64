# Trajectories of the bilinear game with scalar players.
base: bilinear
model:
  init_args: {start: [4, 4]}
data:
  init_args: {dim: 1}
seeds: 10
steps: 200
points: 67
metric: hamiltonian/relative
methods:
  SGDA: {class_path: SGDA, init_args: {lr: 0.05}}
  SHGD: {class_path: SHGD, init_args: {lr: 0.05}}
  SVRE: {class_path: SVRE, init_args: {lr: 0.05, p: 0.01}}
  L-SVRHG: {class_path: LSVRHG, init_args: {lr: 0.05, p: 0.01}}

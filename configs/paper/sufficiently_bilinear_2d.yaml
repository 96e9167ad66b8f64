# Trajectories of the sufficiently bilinear game with scalar players.
base: sufficiently_bilinear
model:
  init_args: {start: [4, 4]}
data:
  init_args: {dim: 1}
seeds: 10
steps: 200
points: 67
metric: hamiltonian/relative
methods:
  SGDA: {class_path: SGDA, init_args: {lr: 0.01}}
  SHGD: {class_path: SHGD, init_args: {lr: 0.001}}
  SVRE: {class_path: SVRE, init_args: {lr: 0.01, p: 0.01}}
  L-SVRHG: {class_path: LSVRHG, init_args: {lr: 0.001, p: 0.01}}

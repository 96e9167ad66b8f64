model: {class_path: hamgan.games.bilinear.Bilinear}
data: {class_path: hamgan.data.bilinear.BilinearDataModule, init_args: {n: 4, dim: 4}}
seeds: 2
tuning_seeds: 1
steps: 8
points: 2
metric: hamiltonian/relative
methods:
  SHGD: {class_path: hamgan.methods.shgd.SHGD, init_args: {lr: [0.01, 0.1]}}
  L-SVRHG: {class_path: LSVRHG, init_args: {lr: 0.1, p: 0.3}}

# Chooses the settings of gans/mnist: six for each method, in runs of an eighth of its time.
base: mnist
quality: {features: null}  # between pixels
seconds: 60
seeds: [101]
tuning_seeds: [100]
metric: quality/frechet
points: 2
methods:
  Consensus:
    class_path: Consensus
    init_args:
      lr: [3e-4, 1e-3, 3e-3]
      weight: [0.1, 1]
      compile: true
      optimizer: {include: rmsprop.yaml}
  Alternating Adam:
    class_path: AlternatingGDA
    init_args:
      lr: [3e-4, 1e-3, 3e-3]
      compile: true
      optimizer: {class_path: torch.optim.Adam, init_args: {betas: [[0.0, 0.99], [0.5, 0.999]]}}
  Alternating Adam with R1:
    model:
      init_args: {r1: [0.3, 3]}
    method:
      class_path: AlternatingGDA
      init_args:
        lr: [3e-4, 1e-3, 3e-3]
        compile: true
        optimizer: {class_path: torch.optim.Adam, init_args: {betas: [0.5, 0.999]}}

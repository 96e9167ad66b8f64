# Consensus against alternating Adam on the grid of 25 Gaussians, in equal time.
base: grid
seconds: 32
seeds: 5
tuning_seeds: [100]
metric: [quality/modes, quality/good]
points: 10
methods:
  Consensus:
    class_path: Consensus
    init_args:
      lr: &steps [5e-4, 1e-3, 2e-3, 4e-3, 8e-3]
      weight: 0.3
      compile: true
      optimizer: {include: rmsprop.yaml}
  Alternating Adam:
    class_path: AlternatingGDA
    init_args:
      lr: *steps
      compile: true
      optimizer: &adam
        class_path: torch.optim.Adam
        init_args: {betas: [0.5, 0.999], fused: true}
  Alternating Adam with R1:
    model:
      init_args: {r1: 0.01}
    method:
      class_path: AlternatingGDA
      init_args: {lr: *steps, compile: true, optimizer: *adam}

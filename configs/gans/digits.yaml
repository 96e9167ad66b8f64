# Consensus against alternating Adam on scikit-learn's digits, in equal time.
base: digits
seconds: 20
seeds: 5
tuning_seeds: [100]
metric: quality/frechet
points: 10
methods:
  Consensus:
    class_path: Consensus
    init_args:
      lr: &steps [1.25e-4, 2.5e-4, 5e-4, 1e-3, 2e-3, 4e-3]
      weight: 1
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
      init_args: {r1: 0.1}
    method:
      class_path: AlternatingGDA
      init_args: {lr: *steps, compile: true, optimizer: *adam}

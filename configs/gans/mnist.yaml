# Consensus against alternating Adam with a conditional DCGAN on MNIST, in equal time.
base: mnist
seconds: 45
seeds: 3
tuning_seeds: [100]
metric: quality/frechet
points: 4
methods:
  Consensus:
    class_path: Consensus
    init_args:
      lr: [1e-3, 3e-3]
      weight: 0.1
      compile: true
      optimizer:
        class_path: torch.optim.RMSprop
        init_args: {alpha: 0.9, eps: 1e-5, foreach: true}
  Alternating Adam:
    class_path: AlternatingGDA
    init_args:
      lr: [1e-3, 3e-3]
      compile: true
      optimizer: &adam
        class_path: torch.optim.Adam
        init_args: {betas: [0.5, 0.999], fused: true}
  Alternating Adam with R1:
    model:
      init_args: {r1: 0.3}
    method:
      class_path: AlternatingGDA
      init_args: {lr: [1e-3, 3e-3], compile: true, optimizer: *adam}

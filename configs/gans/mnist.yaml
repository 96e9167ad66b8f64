# Consensus against alternating Adam with a conditional DCGAN on MNIST, in equal time.
# The settings are those that tuning/mnist chooses.
base: mnist
quality: {features: null}  # between pixels
seconds: 500
seeds: 3
metric: quality/frechet
points: 10
methods:
  Consensus:
    class_path: Consensus
    init_args:
      lr: 3e-3
      weight: 0.1
      compile: true
      optimizer: {include: rmsprop.yaml}
  Alternating Adam:
    class_path: AlternatingGDA
    init_args:
      lr: 3e-3
      compile: true
      optimizer:
        class_path: torch.optim.Adam
        init_args: {betas: [0.0, 0.99], fused: true}
  Alternating Adam with R1:
    model:
      init_args: {r1: 0.3}
    method:
      class_path: AlternatingGDA
      init_args:
        lr: 3e-3
        compile: true
        optimizer:
          class_path: torch.optim.Adam
          init_args: {betas: [0.5, 0.999], fused: true}

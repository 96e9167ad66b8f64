# After `--config table`: the same model under alternating Adam with R1, as its baseline.
model:
  init_args: {r1: 1}
method:
  class_path: AlternatingGDA
  init_args:
    lr: 4e-3
    optimizer:
      class_path: torch.optim.Adam
      init_args: {betas: [0.5, 0.999], eps: 1e-8}

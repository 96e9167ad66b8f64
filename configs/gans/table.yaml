# The `table` config, untuned, on three of scikit-learn's real tables.
base: table
seeds: 5
metric: [quality/mean_error, quality/correlation_error]
points: 10
methods:
  wine:
    data: &wine {init_args: {source: wine}}
    method: &consensus
      class_path: Consensus
      init_args:
        lr: 2e-3
        weight: 1
        compile: true
        optimizer: {include: rmsprop.yaml}
        scheduler:
          class_path: torch.optim.lr_scheduler.LinearLR
          init_args: {start_factor: 1, end_factor: 0.2, total_iters: 2000}
  breast cancer:
    data: &cancer {init_args: {source: breast_cancer}}
    method: *consensus
  diabetes:
    data: &diabetes {init_args: {source: diabetes}}
    method: *consensus

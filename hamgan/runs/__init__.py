"""A training run on disk: its config, folder, checkpoints, signals and summary."""

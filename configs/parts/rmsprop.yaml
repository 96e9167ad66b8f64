# The optimiser that neural GANs have under Consensus.
class_path: torch.optim.RMSprop
init_args: {alpha: 0.9, eps: 1e-5}

"""torch's foreach Adam without its bookkeeping, which is a twentieth of a small GAN's step."""

import torch
from torch import Tensor
from torch.optim import Optimizer

from hamgan.support.private import for_each

_OTHER_FORMS = ("amsgrad", "maximize", "weight_decay", "capturable", "differentiable", "fused")
_ONE = torch.ones((), dtype=torch.float32, device="cpu")


@torch.no_grad()
def quick_adam_step(optimizer: Optimizer) -> bool:
    """Take the step that `optimizer.step` would, bit for bit; or return False and do nothing."""
    if type(optimizer) is not torch.optim.Adam:
        return False
    work = []
    for group in optimizer.param_groups:
        if parameters := [p for p in group["params"] if p.grad is not None]:
            states = [optimizer.state[parameter] for parameter in parameters]
            is_plain = group["foreach"] and not any(map(group.get, _OTHER_FORMS))
            has_tensors = any(isinstance(x, Tensor) for x in (group["lr"], *group["betas"]))
            if has_tensors or not (is_plain and all(states) and parameters[0].is_cpu):
                return False
            work.append((group, parameters, states))
    for group, parameters, states in work:
        gradients, (beta1, beta2) = [p.grad for p in parameters], group["betas"]
        steps, means, squares = ([s[k] for s in states] for k in ("step", "exp_avg", "exp_avg_sq"))
        for_each.add_(steps, _ONE, alpha=1.0)
        counts = [step.item() for step in steps]
        for_each.lerp_(means, gradients, 1 - beta1)
        for_each.mul_(squares, beta2)
        for_each.addcmul_(squares, gradients, gradients, 1 - beta2)
        roots = for_each.sqrt(squares)
        for_each.div_(roots, [(1 - beta2**k) ** 0.5 for k in counts])
        for_each.add_(roots, group["eps"])
        for_each.addcdiv_(parameters, means, roots, [-group["lr"] / (1 - beta1**k) for k in counts])
    return True

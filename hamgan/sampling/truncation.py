"""The truncation trick, which makes samples more typical and less varied.

StyleGAN normalises its latents, and so truncates its styles itself, by `truncation_psi`. For any
other generator the latents are scaled towards 0, which is their mode.
"""

import inspect
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from numbers import Real
from typing import Any

from torch import Tensor, nn

from hamgan.support.errors import InputError

_ARGUMENT = "truncation_psi"


def check_truncation(truncation: Any) -> None:
    is_number = isinstance(truncation, Real) and not isinstance(truncation, bool)
    if not (is_number and 0 <= truncation <= 1):
        raise InputError(
            "truncation must be from 0 to 1, such as 0.7. At 1, samples are as varied as in "
            f"training; got {truncation!r}."
        )


@contextmanager
def truncated(game: nn.Module, truncation: float, latents: Tensor) -> Iterator[Tensor]:
    """Yield the latents to generate from, inside this context."""
    own = [
        module
        for name, module in game.named_modules()
        if not name.startswith("discriminator") and _truncates_itself(module)
    ]
    with ExitStack() as stack:
        for module in own:
            hook = partial(_with_argument, truncation)
            stack.enter_context(module.register_forward_pre_hook(hook, with_kwargs=True))
        yield latents if own else latents * truncation


def _truncates_itself(module: nn.Module) -> bool:
    forward = inspect.getattr_static(module, "forward")  # a scripted module has no function there
    return inspect.isfunction(forward) and _ARGUMENT in inspect.signature(forward).parameters


def _with_argument(truncation: float, module: nn.Module, args: Any, kwargs: Any) -> tuple[Any, Any]:
    call = inspect.signature(module.forward).bind(*args, **kwargs)
    call.arguments[_ARGUMENT] = truncation
    return call.args, call.kwargs

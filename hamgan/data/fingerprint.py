"""A hash that tells data from other data, wherever it is kept. Checkpoints store the result."""

import hashlib
from collections.abc import Iterable
from typing import Any

import numpy as np
from torch import Tensor


def fingerprint(heading: object, parts: Iterable[Any], rounded: bool = False) -> str:
    """`rounded` keeps three digits: generated data can differ in its last bits between machines."""
    digest = hashlib.sha256(repr(heading).encode())
    for part in parts:
        if isinstance(part, Tensor):
            part = part.detach().cpu().contiguous()
            values = (part.double() if rounded and part.is_floating_point() else part).numpy()
            if rounded and part.is_floating_point():
                mantissas, exponents = np.frexp(values)
                values = np.ldexp(mantissas.astype(np.float16).astype(np.float64), exponents)
            digest.update(values.data)
        elif part is not None:
            digest.update(part if isinstance(part, bytes) else repr(list(part)).encode())
    return digest.hexdigest()[:16]

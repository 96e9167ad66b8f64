"""The components (A_i, b_i, c_i) of the bilinear and sufficiently bilinear games."""

import zipfile
from collections.abc import Mapping
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from hamgan.data.module import GameDataModule
from hamgan.data.sampling import Floats
from hamgan.support.errors import InputError, check_choice, check_count, check_positive
from hamgan.support.limits import check_generated
from hamgan.support.randomness import stream


class BilinearDataModule(GameDataModule):
    """Components (A_i, b_i, c_i), generated from the seed or given as arrays.

    Diagonal matrices are stored as their diagonals, so A has the shape (n, d) or (n, d1, d2).

    Args:
        n: The number of components.
        dim: The size of each player; 1 gives scalar players.
        matrices: "sparse" is A_i = e_i e_iᵀ, with i modulo dim. "positive_definite" is
            G Gᵀ/dim + I/10, with G standard normal.
        interpolated: Set b and c to 0, so that every component has the same equilibrium.
        offset_scale: Multiplies b and c, whose generated entries are from N(0, 1/dim).
        arrays: Your own A, b and c, as a mapping or an .npz file, in place of generated ones.
            A missing b or c is 0.
    """

    tensors: tuple[Tensor, Tensor, Tensor]

    def __init__(
        self,
        n: int = 100,
        dim: int = 100,
        matrices: Literal["sparse", "positive_definite"] = "sparse",
        interpolated: bool = False,
        offset_scale: float = 1.0,
        arrays: str | dict[str, Any] | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        check_count("n", n)
        check_count("dim", dim)
        check_choice("matrices", matrices, ("sparse", "positive_definite"))
        check_positive("offset_scale", offset_scale, or_zero=True)
        A, b, c = _generate(n, dim, matrices, self.seed) if arrays is None else _read(arrays)
        scale = 0.0 if interpolated else offset_scale
        self.tensors = A, scale * b, scale * c

    def pair_smoothness(self) -> Floats:
        """Return ‖A_i A_jᵀ‖ for diagonal matrices, and its bound ‖A_i‖·‖A_j‖ for others."""
        A = self.tensors[0]
        if A.ndim == 2:
            return torch.stack([(row * A).abs().amax(1) for row in A]).numpy()
        norms = torch.linalg.matrix_norm(A, 2)
        return torch.outer(norms, norms).numpy()


def _generate(n: int, dim: int, matrices: str, seed: int) -> tuple[Tensor, Tensor, Tensor]:
    check_generated(n * dim * (3 if matrices == "sparse" else dim + 2), "n or dim")
    rng = stream(seed, "bilinear components")
    b, c = torch.from_numpy(rng.standard_normal((2, n, dim)) / dim**0.5)
    if matrices == "sparse":
        A = torch.zeros_like(b)
        A[torch.arange(n), torch.arange(n) % dim] = 1
    else:
        G = torch.from_numpy(rng.standard_normal((n, dim, dim)))
        A = torch.baddbmm(torch.eye(dim, dtype=G.dtype), G, G.mT, beta=0.1, alpha=1 / dim)
    return A, b, c


def _read(arrays: Any) -> tuple[Tensor, Tensor, Tensor]:
    try:
        if not isinstance(arrays, Mapping):
            with open(arrays, "rb") as file:
                arrays = dict(np.lib.npyio.NpzFile(file, allow_pickle=False))
        given = {
            name: torch.from_numpy(np.asarray(array).astype(np.float64, casting="same_kind"))
            for name, array in arrays.items()
        }
    except (OSError, ValueError, TypeError, zipfile.BadZipFile) as error:
        raise InputError(
            f"Cannot read arrays: {error}. Give real arrays A, b and c, as a mapping or as a "
            "file written by numpy.savez."
        ) from error
    if "A" not in given or set(given) - {"A", "b", "c"}:
        raise InputError(f"arrays must hold A, and may hold b and c; it holds {sorted(given)}.")
    A = given["A"]
    if A.ndim != 3 or A.numel() == 0:
        raise InputError(f"A must have the shape (n, d1, d2); it has {tuple(A.shape)}.")
    for name, shape in ("b", (len(A), A.shape[1])), ("c", (len(A), A.shape[2])):
        if given.setdefault(name, A.new_zeros(shape)).shape != shape:
            raise InputError(
                f"{name} must have the shape {shape} to fit A, which is {tuple(A.shape)}; "
                f"it has {tuple(given[name].shape)}."
            )
    for name, array in given.items():
        if not array.isfinite().all():
            raise InputError(f"{name} holds NaN or infinity. Every entry must be finite.")
    return A, given["b"], given["c"]

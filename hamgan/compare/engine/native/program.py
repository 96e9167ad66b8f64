"""The statements of a C++ function, and the arrays that they work on."""

import math
import re
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass

#: A C++ expression for each axis.
Index = Sequence[str]
Shape = Sequence[int]

_ON_THE_STACK = 128  # a larger array is static


class Unsupported(Exception):
    """The graph has something that is not translated."""


@dataclass(frozen=True)
class Array:
    """A tensor, as the expression for any of its entries. A view only changes the index.

    Attributes:
        costly: Whether that expression computes, and so should not be evaluated twice.
        transposed: Whether its first axis is the one that runs along memory.
    """

    shape: tuple[int, ...]
    at: Callable[[Index], str]
    costly: bool = False
    transposed: bool = False

    def broadcast_at(self, index: Index) -> str:
        own = index[len(index) - len(self.shape) :]
        return self.at(["0" if size == 1 else k for size, k in zip(self.shape, own, strict=True)])

    def view(self, shape: Shape, to_own: Callable[[list[str]], Index]) -> "Array":
        return Array(tuple(shape), lambda index: self.at(to_own(list(index))), self.costly)


def in_memory(name: str, shape: Shape) -> Array:
    return Array(tuple(shape), lambda index: f"{name}[{flat_index(index, shape)}]")


def flat_index(index: Index, shape: Shape) -> str:
    """Return the expression for an entry's offset in row-major order."""
    terms = [f"({k}) * {math.prod(shape[axis + 1 :])}" for axis, k in enumerate(index) if k != "0"]
    return " + ".join(terms) or "0"


def literal(value: float) -> str:
    if math.isnan(value):
        return 'real(__builtin_nan(""))'
    return f"real({float(value).hex().replace('inf', '__builtin_inf()')})"


class Program:
    def __init__(self) -> None:
        self.statements: list[str] = []
        self._arrays: dict[str, tuple[str, int]] = {}

    def new(self, shape: Shape, kind: str = "real") -> Array:
        self._arrays[name := f"a{len(self._arrays)}"] = kind, math.prod(shape)
        return in_memory(name, shape)

    def stored(self, array: Array) -> Array:
        self.assign(kept := self.new(array.shape), array)
        return kept

    def reusable(self, array: Array) -> Array:
        return self.stored(array) if array.costly else array

    def assign(self, target: Array, source: Array, sign: str = "=") -> None:
        self.for_each(source.shape, lambda at: f"{target.at(at)} {sign} {source.at(at)};")

    def for_each(self, shape: Shape, statement: Callable[[Index], str], clause: str = "") -> None:
        self.statements.append(loops(shape, statement, clause))

    def summed(self, array: Array, axes: Sequence[int]) -> Array:
        """Sum over these axes, and keep them with a size of 1."""
        shape = [1 if axis in axes else size for axis, size in enumerate(array.shape)]
        total = self.new(shape)
        self.assign(total, Array(tuple(shape), lambda _: "0"))
        if not array.shape or len(shape) - 1 not in axes or array.shape[-1] == 1:
            # The inner loop may use SIMD only if no two of its iterations add to the same entry.
            is_free = bool(shape) and shape[-1] > 1
            into = Array(array.shape, total.broadcast_at)
            self.statements.append(
                loops(array.shape, lambda at: f"{into.at(at)} += {array.at(at)};", simd=is_free)
            )
            return total

        def row(outer: Index) -> str:
            terms = loops(
                array.shape[-1:], lambda k: f"s += {array.at([*outer, *k])};", "reduction(+:s)", "j"
            )
            return f"{{ real s = 0;\n{terms}\n{total.broadcast_at([*outer, '0'])} += s; }}"

        self.statements.append(loops(array.shape[:-1], row, simd=False))
        return total

    def text(self) -> str:
        """Return the function's body. Large arrays share memory, to stay in the cache."""
        used = [dict.fromkeys(re.findall(r"\ba\d+\b", each)) for each in self.statements]
        last = {name: k for k, names in enumerate(used) for name in names}
        free: dict[tuple[str, int], list[str]] = defaultdict(list)
        homes: dict[str, str] = {}
        declarations = []
        for k, names in enumerate(used):
            for name in [name for name in names if name not in homes]:
                kind, size = self._arrays[name]
                homes[name] = free[kind, size].pop() if free[kind, size] else name
                if homes[name] == name:
                    storage = "static " * (size > _ON_THE_STACK)
                    declarations.append(f"alignas(64) {storage}{kind} {name}[{size}];")
            for name in names:
                if last[name] == k and self._arrays[name][1] > _ON_THE_STACK:
                    free[self._arrays[name]].append(homes[name])
        body = re.sub(r"\ba\d+\b", lambda name: homes[name[0]], "\n".join(self.statements))
        return "\n".join([*declarations, body])


def loops(
    shape: Shape,
    statement: Callable[[Index], str],
    clause: str = "",
    letter: str = "i",
    simd: bool = True,
) -> str:
    index = ["0" if size == 1 else f"{letter}{axis}" for axis, size in enumerate(shape)]
    heads = [
        f"for (long {k} = 0; {k} < {size}; ++{k})"
        for k, size in zip(index, shape, strict=True)
        if size != 1
    ]
    if heads and simd:
        heads.insert(-1, f"#pragma omp simd {clause}")
    return "\n".join([*heads, statement(index)])

"""A tensor as the C++ expression for any of its entries."""

import math
import string
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

Shape = Sequence[int]

#: A boolean is 0 or 1 in `real`, the type of x, so that its loops have vectors of one width.
C_TYPES = {
    torch.float64: "double",
    torch.float32: "float",
    torch.int64: "long",
    torch.int32: "int",
    torch.uint8: "byte",
    torch.bool: "real",
}
_NOWHERE = torch.empty(2**50, dtype=torch.uint8, device="meta")


class Offset(NamedTuple):
    """The number `start + Σ strides[axis]·index[axis]`."""

    start: int
    strides: tuple[int, ...]

    def text(self, index: Sequence[str]) -> str:
        terms = [f"{k} * {stride}" for k, stride in zip(index, self.strides, strict=True) if stride]
        return f"({' + '.join([*terms, str(self.start)])})"


@dataclass(frozen=True)
class Array:
    """Its expression is text with offsets in it. A view changes only the offsets.

    Attributes:
        computes: Whether that expression does more than read, and so should be evaluated once.
    """

    shape: tuple[int, ...]
    dtype: torch.dtype
    parts: tuple[str | Offset, ...]
    computes: bool = False

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def offsets(self) -> list[Offset]:
        return [part for part in self.parts if isinstance(part, Offset)]

    @property
    def memory(self) -> tuple[str, Offset] | None:
        """The name of the C++ array that it is a view of, and where in that it lies."""
        match self.parts:
            case (str(name), Offset() as offset, "]"):
                return name[:-1], offset
        return None

    @property
    def address(self) -> str:
        assert self.memory is not None
        return f"{self.memory[0]} + {self.memory[1].start}"

    @property
    def rows(self) -> tuple[str, int, str] | None:
        """For a matrix whose rows are contiguous: its address, their stride, and their numbers."""
        match self.parts:
            case (str(), Offset(_, (stride, 1)), "]"):
                return self.address, stride, "InOrder()"
            case (str(name), "(", Offset(start, (stride, 1)), " + ", *index, str(times), ")", "]"):
                address = f"{name[:-1]} + {start}"
                match index:
                    case [str(numbers), Offset(first, (0, 0)), "]"]:  # It is one picked matrix.
                        return f"{address} + {numbers}{first}]{times}", stride, "InOrder()"
                    case [str(numbers), Offset(first, (1, 0)), "]"] if not stride:
                        return address, int(times.removeprefix(" * ")), f"{numbers[:-1]} + {first}"
        return None

    def text(self, index: Sequence[str]) -> str:
        return "".join(part if isinstance(part, str) else part.text(index) for part in self.parts)

    def with_offsets(self, shape: Shape, change: Callable[[Offset], Offset]) -> "Array":
        parts = (part if isinstance(part, str) else change(part) for part in self.parts)
        return replace(self, shape=tuple(shape), parts=tuple(parts))

    def viewed(self, view: Callable[[Tensor], Tensor]) -> "Array":
        """Any view of torch's. It works the offsets out itself, on tensors that have no memory."""

        def change(offset: Offset) -> Offset:
            new = view(_NOWHERE.as_strided(self.shape, offset.strides, offset.start))
            return Offset(int(new.storage_offset()), new.stride())

        return self.with_offsets(
            view(_NOWHERE.as_strided(self.shape, strides(self.shape))).shape, change
        )

    def expanded(self, shape: Shape) -> "Array":
        def change(offset: Offset) -> Offset:
            own = (
                0 if n == 1 else step for n, step in zip(self.shape, offset.strides, strict=True)
            )
            return Offset(offset.start, (0,) * (len(shape) - len(self.shape)) + tuple(own))

        return self if tuple(shape) == self.shape else self.with_offsets(shape, change)

    def cast(self, dtype: torch.dtype) -> "Array":
        if dtype == self.dtype:
            return self
        template = "real({0} != 0)" if dtype == torch.bool else f"{C_TYPES[dtype]}({{0}})"
        return replace(spliced(template, dtype, self), computes=self.computes)

    def picked(self, shape: Shape, axes: Sequence["int | Array"]) -> "Array":
        """Each of its axes runs along that axis of `shape`, or is indexed by that array."""
        parts: list[str | Offset] = []
        for part in self.parts:
            if isinstance(part, str):
                parts.append(part)
                continue
            own, indexed = [0] * len(shape), list[str | Offset]()
            for axis, stride in zip(axes, part.strides, strict=True):
                if isinstance(axis, int):
                    own[axis] = stride
                elif stride:
                    indexed += [" + ", *axis.expanded(shape).parts, f" * {stride}"]
            parts += ["(", Offset(part.start, tuple(own)), *indexed, ")"]
        return replace(self, shape=tuple(shape), parts=tuple(parts))


def strides(shape: Shape) -> tuple[int, ...]:
    return tuple(math.prod(shape[axis + 1 :]) for axis in range(len(shape)))


def in_memory(name: str, shape: Shape, dtype: torch.dtype) -> Array:
    return Array(tuple(shape), dtype, (f"{name}[", Offset(0, strides(shape)), "]"))


def positions(shape: Shape, axis: int) -> Array:
    """Each entry's index along this axis."""
    along = tuple(int(k == axis % len(shape)) for k in range(len(shape)))
    return Array(tuple(shape), torch.int64, (Offset(0, along),))


def narrowed(array: Array, dim: int, start: int, length: int) -> Array:
    return array.viewed(lambda each: each.narrow(dim, start, length))


def common_shape(shapes: Iterable[Shape]) -> tuple[int, ...]:
    sizes: dict[int, int] = {}
    for shape in shapes:
        for k, size in enumerate(reversed(shape)):
            sizes[k] = size if sizes.get(k, 1) == 1 else sizes[k]
    return tuple(reversed(sizes.values()))


def spliced(template: str, dtype: torch.dtype, *arrays: Array) -> Array:
    """The template, with {0}, {1}, … replaced by the arrays, which are broadcast."""
    shape, parts = common_shape(each.shape for each in arrays), list[str | Offset]()
    for text, field, _, _ in string.Formatter().parse(template):
        parts += [text] if field is None else [text, *arrays[int(field)].expanded(shape).parts]
    return Array(shape, dtype, tuple(part for part in parts if part != ""), computes=True)

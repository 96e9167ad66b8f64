"""The statements of a C++ function, and the arrays that they work on."""

import math
import re
from collections import defaultdict
from collections.abc import Sequence

import torch

from hamgan.compare.engine.native.array import (
    C_TYPES,
    Array,
    Offset,
    Shape,
    common_shape,
    in_memory,
    spliced,
    strides,
)

FAILED = -1  # What a function returns where torch would raise an error.
_ON_THE_STACK = 128  # A larger array is static.
_OWN_FUNCTION = 64  # A longer loop is a function, which compiles sooner and serves its repeats.
_IN_THE_SOURCE = (0, 1, -1, 2, -2, 0.5, -0.5)
_NAME = re.compile(r"\b(?:a\d+|in\d+|numbers)\b")
#: For each reduction: its start, how it takes in a term, and OpenMP's name for it.
_REDUCTIONS = {
    "sum": (0, "{0} += {1};", "+"),
    "prod": (1, "{0} *= {1};", "*"),
    "max": (-math.inf, "{0} = most({0}, {1});", None),
    "min": (math.inf, "{0} = least({0}, {1});", None),
}


class Unsupported(Exception):
    """Something cannot be translated. The message says what."""


class Program:
    """Collects the statements of one function after another, and what they share.

    Attributes:
        definitions: The functions that the statements call, by their text.
        numbers: The numbers that are given at run time, so that a grid's settings share a library.
    """

    def __init__(self) -> None:
        self.definitions: dict[str, str] = {}
        self.numbers: list[float] = []
        self.statements: list[str] = []
        self._types = {"numbers": "double"}
        self._sizes: dict[str, int] = {}
        self._required: set[Array] = set()

    def given(self, number: int, shape: Shape, dtype: torch.dtype) -> Array:
        """The function's input of this number. torch keeps a boolean in a byte."""
        stored = torch.uint8 if dtype == torch.bool else dtype
        self._types[name := f"in{number}"] = C_TYPES[stored]
        return in_memory(name, shape, stored).cast(dtype)

    def new(self, shape: Shape, dtype: torch.dtype) -> Array:
        name = f"a{len(self._sizes)}"
        self._types[name], self._sizes[name] = C_TYPES[dtype], max(1, math.prod(shape))
        return in_memory(name, shape, dtype)

    def filled(self, shape: Shape, value: float, dtype: torch.dtype) -> Array:
        if not dtype.is_floating_point and math.isinf(value):
            value = torch.iinfo(dtype).max if value > 0 else torch.iinfo(dtype).min + 1
        if not isinstance(value, float):
            text = f"{int(value)}L"
        elif value in _IN_THE_SOURCE or not math.isfinite(value):
            text = repr(value).replace("inf", "__builtin_inf()").replace("nan", '__builtin_nan("")')
        else:
            self.numbers += [] if value in self.numbers else [value]
            text = f"numbers[{self.numbers.index(value)}]"
        text = f"({text} != 0)" if dtype == torch.bool else text
        return Array((), dtype, (f"{C_TYPES[dtype]}({text})",)).expanded(shape)

    def formula(self, template: str, dtype: torch.dtype, *arrays: Array) -> Array:
        size = math.prod(common_shape(each.shape for each in arrays))
        return spliced(template, dtype, *(self.reusable(a) if a.size < size else a for a in arrays))

    def stored(self, array: Array) -> Array:
        self.assign(kept := self.new(array.shape, array.dtype), array)
        return kept

    def reusable(self, array: Array) -> Array:
        """Stored if it computes, in the order in which its operands lie."""
        if not array.computes:
            return array
        order = axes_by_memory(array)
        kept = self.stored(array.viewed(lambda each: each.permute(order)))
        return kept.viewed(lambda each: each.permute([order.index(k) for k in range(len(order))]))

    def contiguous(self, array: Array) -> Array:
        is_whole = array.memory and array.memory[1] == Offset(0, strides(array.shape))
        return array if is_whole else self.stored(array)

    def assign(self, target: Array, source: Array, sign: str = "=", in_order: bool = False) -> None:
        """`in_order` is for a loop in which an entry may depend on an earlier one."""
        source = source.cast(target.dtype)
        source = self.reusable(source) if source.size < target.size else source
        statement = _merged(spliced(f"{{0}} {sign} {{1}};", target.dtype, target, source))
        index = [f"i{axis}" for axis in range(len(statement.shape))]
        pragma = None if in_order else ""
        self.add(_loops(index, statement.shape, statement.text(index), pragma), statement.size)

    def reduced(self, kind: str, array: Array, axes: Sequence[int]) -> Array:
        """Reduce over these axes, and keep them with a size of 1."""
        start, update, clause = _REDUCTIONS[kind]
        shape = [1 if axis in axes else size for axis, size in enumerate(array.shape)]
        if tuple(shape) == array.shape:
            return array
        total, first = self.new(shape, array.dtype), self.filled((), start, array.dtype)
        order = axes_by_memory(array)
        both = spliced("{0}|{1}", array.dtype, total, array)
        both = _merged(both.viewed(lambda each: each.permute(order)))
        index = [f"i{axis}" for axis in range(len(both.shape))]
        target, _, term = both.text(index).partition("|")
        is_reduced = [not stride for stride in both.offsets[0].strides]
        if not is_reduced[-1]:
            self.assign(total, first)
            self.add(_loops(index, both.shape, update.format(target, term), ""), array.size)
            return total
        inner, outer = (
            (
                [k for k, r in zip(index, is_reduced, strict=True) if r == wanted],
                [n for n, r in zip(both.shape, is_reduced, strict=True) if r == wanted],
            )
            for wanted in (True, False)
        )
        terms = _loops(*inner, update.format("s", term), clause and f"reduction({clause}:s)")
        row = f"{{ {C_TYPES[array.dtype]} s = {first.text([])};\n{terms}\n{target} = s; }}"
        self.add(_loops(*outer, row, None), array.size)
        return total

    def failures(self, holds: Array) -> str:
        """The expression for the number of entries that are false."""
        wrong = spliced("long(!({0}))", torch.int64, holds)
        count = self.reduced("sum", wrong, range(len(wrong.shape)))
        return count.text(["0"] * len(count.shape))

    def require(self, holds: Array) -> None:
        """Fail unless every entry is true, as torch would raise an error."""
        if holds not in self._required:
            self._required.add(holds)
            self.statements.append(f"if ({self.failures(holds)}) return {FAILED};")

    def add(self, statement: str, work: int) -> None:
        if work >= _OWN_FUNCTION:
            names = {
                name: f"p{k}" for k, name in enumerate(dict.fromkeys(_NAME.findall(statement)))
            }
            parameters = ", ".join(
                f"{self._types[old]} *__restrict {new}" for old, new in names.items()
            )
            body = _NAME.sub(lambda name: names[name[0]], statement)
            function = self.define(f"static NOINLINE void NAME({parameters}) {{\n{body}\n}}")
            statement = f"{function}({', '.join(names)});"
        if work:
            self.statements.append(statement)

    def define(self, text: str) -> str:
        """Return the name that stands for NAME in this function's text."""
        return self.definitions.setdefault(text, f"f{len(self.definitions)}")

    def finish(self) -> str:
        """Return the function's body. Large arrays share memory, to stay in the cache."""
        used = [dict.fromkeys(re.findall(r"\ba\d+\b", each)) for each in self.statements]
        last = {name: k for k, names in enumerate(used) for name in names}
        free: dict[tuple[str, int], list[str]] = defaultdict(list)
        homes: dict[str, str] = {}
        declarations = []
        for k, names in enumerate(used):
            for name in [name for name in names if name not in homes]:
                kind, size = self._types[name], self._sizes[name]
                homes[name] = free[kind, size].pop() if free[kind, size] else name
                if homes[name] == name:
                    storage = "static " * (size > _ON_THE_STACK)
                    declarations.append(
                        f"alignas({64 if size > 7 else 8}) {storage}{kind} {name}[{size}];"
                    )
            for name in names:
                if last[name] == k and self._sizes[name] >= _OWN_FUNCTION:
                    free[self._types[name], self._sizes[name]].append(homes[name])
        body = re.sub(r"\ba\d+\b", lambda name: homes[name[0]], "\n".join(self.statements))
        self.statements, self._required = [], set()
        return "\n".join([*declarations, body])


def axes_by_memory(array: Array) -> list[int]:
    """The last one suits the inner loop best, as its entries are most often neighbours."""

    def suitability(axis: int) -> tuple[bool, int]:
        leaps, depth = 0, 0
        for part in array.parts:
            if isinstance(part, str):
                depth += part.count("[") - part.count("]")
            else:  # An index within an index may lead anywhere.
                leaps += part.strides[axis] > (depth < 2)
        return array.shape[axis] > 1, -leaps

    return sorted(range(len(array.shape)), key=suitability)


def _merged(array: Array) -> Array:
    """The same entries in the same order, with as few axes as its offsets allow."""
    shape, kept = list[int](), list[int]()
    for axis, size in enumerate(array.shape):
        if size == 1:
            continue
        if kept and all(o.strides[kept[-1]] == o.strides[axis] * size for o in array.offsets):
            size *= shape.pop()
            kept.pop()
        shape.append(size)
        kept.append(axis)
    return array.with_offsets(shape, lambda o: Offset(o.start, tuple(o.strides[k] for k in kept)))


def _loops(index: Sequence[str], shape: Shape, statement: str, simd: str | None) -> str:
    """`simd` has the clauses of the inner loop's pragma, or is None for no pragma."""
    heads = [f"for (long {k} = 0; {k} < {n}; ++{k})" for k, n in zip(index, shape, strict=True)]
    if heads and simd is not None:
        heads.insert(-1, f"#pragma omp simd {simd}")
    return "\n".join([*heads, statement])

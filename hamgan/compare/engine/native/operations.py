"""The torch operations that are translated to C++, as functions from Arrays to an Array.

All values are of one floating type, `real`. Booleans are its 0 and 1.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import torch

from hamgan.compare.engine.native.program import (
    Array,
    Index,
    Program,
    Shape,
    Unsupported,
    flat_index,
    literal,
)

#: Functions of the C library that the formulas below use.
FROM_LIBRARY = ("exp", "log", "log1p", "sin", "cos", "tanh")
#: These are functions, so that no argument is written out twice. A NaN passes through, as in torch.
HELPERS = """
inline real least(real a, real b) { return a < b || a != a ? a : b; }
inline real most(real a, real b) { return a > b || a != a ? a : b; }
inline real sign(real a) { return real(a > 0) - real(a < 0); }
inline real square(real a) { return a * a; }
inline real choose(real test, real a, real b) { return test != 0 ? a : b; }
inline real sigmoid(real a) { return 1 / (1 + real_exp(-a)); }
inline real sigmoid_slope(real y) { return (1 - y) * y; }
inline real log_sigmoid(real a) { return least(a, 0) - real_log1p(real_exp(-real_abs(a))); }
"""
COMPARISONS = {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "==", "ne": "!="}
_FORMULAS = {
    "rsub": "({1} - {0})",
    "mul": "({0} * {1})",
    "div": "({0} / {1})",
    "neg": "(-{0})",
    "reciprocal": "(1 / {0})",
    "sign": "sign({0})",
    "sgn": "sign({0})",
    "minimum": "least({0}, {1})",
    "maximum": "most({0}, {1})",
    "relu": "most({0}, 0)",
    "where": "choose({0}, {1}, {2})",
    "sigmoid": "sigmoid({0})",
    "sigmoid_backward": "({0} * sigmoid_slope({1}))",
    "tanh_backward": "({0} * (1 - square({1})))",
    **{name: f"real_{name}({{0}})" for name in (*FROM_LIBRARY, "sqrt", "abs")},
    **{name: f"real({{0}} {sign} {{1}})" for name, sign in COMPARISONS.items()},
}
_POWERS = {0: "real(1)", 1: "{0}", 2: "square({0})", 0.5: "real_sqrt({0})", -1: "(1 / {0})"}

#: These operations compute nothing, so they also work on integers.
VIEWS = ("slice", "select", "view", "expand", "alias", "detach", "clone")


def formula(template: str, *operands: Array | float) -> Array:
    arrays = [each if isinstance(each, Array) else filled((), each) for each in operands]
    shape = tuple(torch.broadcast_shapes(*(each.shape for each in arrays)))
    return Array(shape, lambda at: template.format(*(a.broadcast_at(at) for a in arrays)), True)


def filled(shape: Shape, value: float) -> Array:
    return Array(tuple(shape), lambda _: literal(value))


class Operations:
    """Methods have the names and the arguments of aten's. `shape` is that of the result."""

    def __init__(self, program: Program, shape: Shape) -> None:
        self._program, self._shape = program, tuple(shape)

    def __getattr__(self, name: str) -> Callable[..., Array]:
        if (template := _FORMULAS.get(name)) is None:
            raise AttributeError(name)

        def pointwise(*operands: Array | float) -> Array:
            if len(operands) != template.count("{"):
                raise Unsupported(f"these arguments of {name}")
            return formula(template, *operands)

        return pointwise

    def add(self, left: Array, right: Any, alpha: float = 1) -> Array:
        return formula("({0} + {2} * {1})", left, right, alpha)

    def sub(self, left: Array, right: Any, alpha: float = 1) -> Array:
        return formula("({0} - {2} * {1})", left, right, alpha)

    def pow(self, array: Array, exponent: Any) -> Array:
        if not isinstance(array, Array) or exponent not in _POWERS:
            raise Unsupported("this power")
        return formula(_POWERS[exponent], array)

    def clamp(self, array: Array, min: Any = None, max: Any = None) -> Array:
        array = array if min is None else formula("most({0}, {1})", array, min)
        return array if max is None else formula("least({0}, {1})", array, max)

    def log_sigmoid_forward(self, array: Array) -> list[Array]:
        return [formula("log_sigmoid({0})", array), filled((), 0)]

    def log_sigmoid_backward(self, grad_output: Array, array: Array, _buffer: Array) -> Array:
        return formula("({0} * sigmoid(-{1}))", grad_output, array)

    # Constants. Their keywords name a dtype and a device, which are checked on the result.

    def ones_like(self, *_: Any, **__: Any) -> Array:
        return filled(self._shape, 1)

    def zeros_like(self, *_: Any, **__: Any) -> Array:
        return filled(self._shape, 0)

    def scalar_tensor(self, value: float, **_: Any) -> Array:
        return filled((), value)

    zeros = new_zeros = zeros_like
    ones = new_ones = ones_like

    # Views

    def clone(self, array: Array, memory_format: Any = None) -> Array:
        return array

    detach = alias = lift_fresh_copy = clone

    def expand(self, array: Array, *_: Any) -> Array:
        return Array(self._shape, array.broadcast_at, array.costly)

    def t(self, array: Array) -> Array:
        flipped = array.view(self._shape, lambda index: index[::-1])
        return replace(flipped, transposed=not array.transposed)

    def select(self, array: Array, dim: int, index: int) -> Array:
        dim %= len(array.shape)
        shape, k = array.shape[:dim] + array.shape[dim + 1 :], str(index % array.shape[dim])
        return array.view(shape, lambda at: [*at[:dim], k, *at[dim:]])

    def unbind(self, array: Array, dim: int = 0) -> list[Array]:
        return [self.select(array, dim, k) for k in range(array.shape[dim])]

    def slice(
        self, array: Array, dim: int = 0, start: Any = None, end: Any = None, step: int = 1
    ) -> Array:
        dim %= len(array.shape)
        kept = range(array.shape[dim])[start:end:step]
        return array.view(
            (*array.shape[:dim], len(kept), *array.shape[dim + 1 :]),
            lambda at: [*at[:dim], f"{kept.start} + ({at[dim]}) * {step}", *at[dim + 1 :]],
        )

    def view(self, array: Array, *_: Any) -> Array:
        def to_own(index: list[str]) -> Index:
            if _longer_axes(array.shape) == _longer_axes(self._shape):
                given = iter(k for k, size in zip(index, self._shape, strict=True) if size != 1)
                return ["0" if size == 1 else next(given) for size in array.shape]
            flat, sizes = flat_index(index, self._shape), array.shape
            return [f"({flat}) / {math.prod(sizes[k + 1 :])} % {n}" for k, n in enumerate(sizes)]

        return array.view(self._shape, to_own)

    _unsafe_view = squeeze = unsqueeze = view

    def index(self, array: Array, indices: Sequence[Array | None]) -> Array:
        if len(indices) != 1 or (rows := indices[0]) is None or len(rows.shape) != 1:
            raise Unsupported("this kind of index")
        array, n = self._program.reusable(array), array.shape[0]
        checked = self._program.new(rows.shape, "long")
        self._program.for_each(
            rows.shape,
            lambda at: (
                f"{{ long k = {rows.at(at)}; k += k < 0 ? {n} : 0; "
                f"outside |= (k < 0) | (k >= {n}); {checked.at(at)} = k; }}"
            ),
            "reduction(|:outside)",
        )
        self._program.statements.append("if (outside) return 1;")
        taken = array.view(self._shape, lambda at: [checked.at(at[:1]), *at[1:]])
        # Whole rows are read where they lie. Single numbers are gathered, once.
        return taken if len(self._shape) > 1 else self._program.stored(taken)

    # Joining

    def cat(self, parts: Sequence[Array], dim: int = 0) -> Array:
        whole, start = self._program.new(self._shape), 0
        for part in parts:
            self._program.assign(self.slice(whole, dim, start, start + part.shape[dim]), part)
            start += part.shape[dim]
        return whole

    def stack(self, parts: Sequence[Array], dim: int = 0) -> Array:
        whole = self._program.new(self._shape)
        for k, part in enumerate(parts):
            self._program.assign(self.select(whole, dim, k), part)
        return whole

    def select_backward(self, part: Array, _shape: Shape, *where: Any) -> Array:
        whole = self._program.stored(filled(self._shape, 0))
        self._program.assign(self.select(whole, *where), part)
        return whole

    def slice_backward(self, part: Array, _shape: Shape, *where: Any) -> Array:
        whole = self._program.stored(filled(self._shape, 0))
        self._program.assign(self.slice(whole, *where), part)
        return whole

    # Sums

    def sum(self, array: Array, dim: Sequence[int] | None = None, keepdim: bool = False) -> Array:
        count = len(array.shape)
        axes = [axis % count for axis in dim] if dim and count else range(count)
        return self.view(self._program.summed(array, axes))

    def mean(self, array: Array, *axes: Any, **more: Any) -> Array:
        count = math.prod(array.shape) // math.prod(self._shape)
        return formula("({0} / {1})", self.sum(array, *axes, **more), count)

    def dot(self, left: Array, right: Array) -> Array:
        return self.sum(formula("({0} * {1})", left, right))

    def mv(self, matrix: Array, vector: Array) -> Array:
        vector = self._program.reusable(vector)
        if not matrix.transposed:
            return self.sum(formula("({0} * {1})", matrix, vector), [1])
        rows = matrix.view(matrix.shape[::-1], lambda index: index[::-1])
        column = vector.view((*vector.shape, 1), lambda index: index[:1])
        return self.sum(formula("({0} * {1})", rows, column), [0])

    def linalg_vector_norm(self, array: Array, ord: float = 2, *axes: Any) -> Array:
        if ord != 2:
            raise Unsupported("this norm")
        return formula("real_sqrt({0})", self.sum(formula("square({0})", array), *axes))


def _longer_axes(shape: Shape) -> list[int]:
    return [size for size in shape if size != 1]

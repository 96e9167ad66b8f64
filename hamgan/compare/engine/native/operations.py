"""The table of torch operations that are translated to C++.

A pointwise operation is one line of `POINTWISE`. Any other is a method of `Operations`, with the
name and the arguments of aten's. Views need no entry. What has none is taken apart by torch's own
decomposition, and what has no such thing is computed by a call back to torch.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from hamgan.compare.engine.native.array import (
    C_TYPES,
    Array,
    common_shape,
    narrowed,
    positions,
    spliced,
)
from hamgan.compare.engine.native.program import Program, Unsupported, axes_by_memory

_LIBRARY = """exp expm1 exp2 log log1p log2 log10 sin cos tan asin acos atan sinh cosh tanh asinh
    acosh atanh erf erfc sqrt floor ceil sigmoid"""
#: These compare their arguments in the common type of both.
COMPARISONS = {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "==", "ne": "!="}
#: The arguments are a, b, c and d, in the order of aten's schema, and all of the type T.
POINTWISE = {
    **{name: f"{name}(a)" for name in _LIBRARY.split()},
    **{name: f"a {sign} b" for name, sign in COMPARISONS.items()},
    "add": "a + c * b",
    "sub": "a - c * b",
    "rsub": "b - c * a",
    "mul": "a * b",
    "div": "a / b",
    "neg": "-a",
    "abs": "magnitude(a)",
    "reciprocal": "1 / a",
    "rsqrt": "1 / sqrt(a)",
    "atan2": "atan2(a, b)",
    "hypot": "hypot(a, b)",
    "sign": "T(a > 0) - T(a < 0)",
    "sgn": "T(a > 0) - T(a < 0)",
    "minimum": "least(a, b)",
    "maximum": "most(a, b)",
    "clamp_min": "most(a, b)",
    "clamp_max": "least(a, b)",
    "lerp": "magnitude(c) < T(0.5) ? a + c * (b - a) : b - (b - a) * (1 - c)",
    "where": "a != 0 ? b : c",
    "masked_fill": "b != 0 ? c : a",
    "isnan": "a != a",
    "logical_not": "a == 0",
    "logical_and": "(a != 0) & (b != 0)",
    "logical_or": "(a != 0) | (b != 0)",
    "relu": "most(a, T(0))",
    "threshold_backward": "b <= c ? T(0) : a",
    "sigmoid_backward": "a * (1 - b) * b",
    "hardsigmoid_backward": "magnitude(b) < 3 ? a * T(1.f / 6) : T(0)",  # torch rounds it so too.
    "tanh_backward": "a * (1 - b * b)",
}
_POWERS = {0: "T(1)", 1: "a", 2: "a * a", 3: "a * a * a", 0.5: "sqrt(a)", -0.5: "1 / sqrt(a)"}
_POWERS |= {-1: "1 / a", -2: "1 / (a * a)"}
_LEAST_ROW = 4  # The kernels for a matrix times a vector need rows of one small vector.
_MOST_SORTED = 100  # Sorting by counting takes n² comparisons.
_MOST_PRODUCTS = 2**20  # Beyond this many multiplications, torch's BLAS is quicker.


class Operations:
    """Args:
    result: A tensor like the operation's result, or like the first of several.
    """

    def __init__(self, program: Program, result: Tensor) -> None:
        self._program, self._shape, self._dtype = program, tuple(result.shape), result.dtype

    def pointwise(self, expression: str, *operands: Any, kind: torch.dtype | None = None) -> Array:
        """The operands are converted to `kind`, which by default is the type of the result."""
        if not all(isinstance(each, Array | int | float) for each in operands):
            raise Unsupported("these arguments")
        kind, program = kind or self._dtype, self._program
        arrays = [
            a.cast(kind) if isinstance(a, Array) else program.filled((), a, kind) for a in operands
        ]
        parameters = ", ".join(f"T {letter}" for letter in "abcd"[: len(arrays)])
        head = f"template <class T> INLINE auto NAME({parameters})"
        function = program.define(f"{head} {{ return {expression}; }}")
        call = f"{function}({', '.join(f'{{{k}}}' for k in range(len(arrays)))})"
        call = f"bool({call})" if self._dtype == torch.bool else call
        result = program.formula(f"{C_TYPES[self._dtype]}({call})", self._dtype, *arrays)
        return replace(result, computes=expression != "a * b" or not _is_scaling(result, arrays))

    def pow(self, base: Any, exponent: Any) -> Array:
        if not self._dtype.is_floating_point:
            raise Unsupported("a power of integers")
        if not isinstance(exponent, Array) and exponent in _POWERS:
            return self.pointwise(_POWERS[exponent], base)
        return self.pointwise("pow(a, b)", base, exponent)

    def clamp(self, array: Array, min: Any = None, max: Any = None) -> Array:
        array = array if min is None else self.pointwise("most(a, b)", array, min)
        return array if max is None else self.pointwise("least(a, b)", array, max)

    def log_sigmoid_forward(self, array: Array) -> list[Array]:
        array = self._program.reusable(array)
        small = self._program.reusable(self.pointwise("exp(-magnitude(a))", array))
        return [self.pointwise("least(a, T(0)) - log1p_up_to_one(b)", array, small), small]

    def log_sigmoid_backward(self, gradient: Array, array: Array, small: Array) -> Array:
        return self.pointwise("a * (b < 0 ? T(1) : c) / (1 + c)", gradient, array, small)

    def binary_cross_entropy(
        self, p: Array, y: Array, weight: Any = None, reduction: int = 1
    ) -> Array:
        p, y = self._program.reusable(p), self._program.reusable(y)
        self._program.require(
            spliced("({0} >= 0) & ({0} <= 1) & ({1} >= 0) & ({1} <= 1)", torch.bool, p, y)
        )
        terms = "c * ((b - 1) * most(log1p(-a), T(-100)) - b * most(log(a), T(-100)))"
        losses = self.pointwise(terms, p, y, 1 if weight is None else weight)
        return (self.clone, self.mean, self.sum)[reduction](losses)

    def bitwise_and(self, left: Array, right: Any) -> Array:
        return self._of_booleans("logical_and", left, right)

    def bitwise_or(self, left: Array, right: Any) -> Array:
        return self._of_booleans("logical_or", left, right)

    def bitwise_not(self, array: Array) -> Array:
        return self._of_booleans("logical_not", array)

    # Constants and copies

    def full(self, shape: Sequence[int], value: float, **_: Any) -> Array:
        return self._program.filled(shape, value, self._dtype)

    def clone(self, array: Array, **_: Any) -> Array:
        return array.cast(self._dtype)

    _to_copy = clone

    def copy(self, _target: Array, source: Any, *_: Any) -> Array:
        array = source if isinstance(source, Array) else self.full((), source)
        return self.expand(array.cast(self._dtype))

    fill = copy

    def expand(self, array: Array, *_: Any, **__: Any) -> Array:
        is_repeated = array.size < math.prod(self._shape)
        return (self._program.reusable(array) if is_repeated else array).expanded(self._shape)

    def reshape(self, array: Array, *_: Any) -> Array:
        try:
            return array.viewed(lambda each: each.view(self._shape))
        except RuntimeError:  # Its offsets cannot express the new shape.
            return self.reshape(self._program.stored(array))

    # Joining

    def cat(self, parts: Sequence[Array], dim: int = 0) -> Array:
        whole, start = self._program.new(self._shape, self._dtype), 0
        for part in (part for part in parts if part.size):
            self._program.assign(narrowed(whole, dim, start, part.shape[dim]), part)
            start += part.shape[dim]
        return whole

    def stack(self, parts: Sequence[Array], dim: int = 0) -> Array:
        return self.cat([part.viewed(lambda each: each.unsqueeze(dim)) for part in parts], dim)

    def select_backward(self, part: Array, _shape: Any, *where: Any) -> Array:
        return self._placed(torch.select, part, where)

    def slice_backward(self, part: Array, _shape: Any, *where: Any) -> Array:
        return self._placed(torch.ops.aten.slice, part, where)

    def diagonal_backward(self, part: Array, _shape: Any, *where: Any) -> Array:
        return self._placed(torch.diagonal, part, where)

    def constant_pad_nd(self, array: Array, pad: Sequence[int], value: float = 0) -> Array:
        if min(pad, default=0) < 0:
            raise Unsupported("padding that cuts")
        whole = inner = self._program.stored(self.full(self._shape, value))
        for k, start in enumerate(pad[::2], 1):
            inner = narrowed(inner, -k, start, array.shape[-k])
        self._program.assign(inner, array)
        return whole

    def trace(self, matrix: Array) -> Array:
        return self.sum(matrix.viewed(torch.diagonal))

    # Indexing

    def index(self, array: Array, indices: Sequence[Array | None]) -> Array:
        return self._gathered(self._indexed(self._program.reusable(array), indices))

    def index_put(
        self, array: Array, indices: Any, values: Array, accumulate: bool = False
    ) -> Array:
        first, *others = indices
        if not others and first.dtype == torch.bool and values.size == 1 and not accumulate:
            mask = first.viewed(lambda each: each[(..., *[None] * (len(array.shape) - each.ndim))])
            return self.pointwise(POINTWISE["where"], mask, values.viewed(torch.squeeze), array)
        whole = self._program.stored(array)
        sign = "+=" if accumulate else "="
        self._program.assign(self._indexed(whole, indices), values, sign, in_order=True)
        return whole

    def index_select(self, array: Array, dim: int, index: Array) -> Array:
        rows = [None] * (dim % len(array.shape)) + [index.viewed(torch.atleast_1d)]
        return self._gathered(self._indexed(self._program.reusable(array), rows, wraps=False))

    def gather(self, array: Array, dim: int, index: Array, sparse_grad: bool = False) -> Array:
        return self._program.stored(self._along(self._program.reusable(array), dim, index))

    def scatter(self, array: Array, dim: int, index: Array, source: Any, sign: str = "=") -> Array:
        whole = self._program.stored(array)
        if isinstance(source, Array):
            source = source.viewed(lambda each: each[tuple(map(slice, index.shape))])
        else:
            source = self.full(index.shape, source)
        self._program.assign(self._along(whole, dim, index), source, sign, in_order=True)
        return whole

    def scatter_add(self, array: Array, dim: int, index: Array, source: Array) -> Array:
        return self.scatter(array, dim, index, source, "+=")

    def flip(self, array: Array, dims: Sequence[int]) -> Array:
        shape, axes = array.shape, list[Any](range(len(array.shape)))
        for dim in dims:
            axes[dim] = spliced(f"({shape[dim] - 1} - {{0}})", torch.int64, positions(shape, dim))
        return self._program.stored(array.picked(shape, axes))

    # Reductions

    def sum(self, array: Array, dim: Any = None, keepdim: bool = False, dtype: Any = None) -> Array:
        return self._reduced("sum", array.cast(self._dtype), dim)

    def mean(
        self, array: Array, dim: Any = None, keepdim: bool = False, dtype: Any = None
    ) -> Array:
        return self.pointwise(
            "a / b", self.sum(array, dim), array.size // max(1, math.prod(self._shape))
        )

    def var(self, array: Array, dim: Any = None, correction: Any = None, **_: Any) -> Array:
        array, count = self._program.reusable(array), array.size // max(1, math.prod(self._shape))
        total = self._program.reduced("sum", array, _axes(array, dim))
        squares = self.pointwise("(a - b) * (a - b)", array, self.pointwise("a / b", total, count))
        freedom = max(0, count - (1 if correction is None else correction))
        return self.pointwise("a / b", self.sum(squares, dim), freedom)

    def std(self, *args: Any, **kwargs: Any) -> Array:
        return self.pointwise("sqrt(a)", self.var(*args, **kwargs))

    def prod(
        self, array: Array, dim: Any = None, keepdim: bool = False, dtype: Any = None
    ) -> Array:
        return self._reduced("prod", array.cast(self._dtype), dim)

    def amax(self, array: Array, dim: Any = None, keepdim: bool = False) -> Array:
        return self._reduced("max", array.cast(self._dtype), dim)

    def amin(self, array: Array, dim: Any = None, keepdim: bool = False) -> Array:
        return self._reduced("min", array.cast(self._dtype), dim)

    def any(self, array: Array, dim: Any = None, keepdim: bool = False) -> Array:
        return (
            self._reduced("sum", array.cast(torch.bool), dim).cast(torch.float32).cast(torch.bool)
        )

    def all(self, array: Array, dim: Any = None, keepdim: bool = False) -> Array:
        return self._reduced("prod", array.cast(torch.bool), dim)

    def max(self, array: Array, dim: int | None = None, keepdim: bool = False) -> Any:
        return self.amax(array) if dim is None else self._extreme("max", array, dim)

    def min(self, array: Array, dim: int | None = None, keepdim: bool = False) -> Any:
        return self.amin(array) if dim is None else self._extreme("min", array, dim)

    def argmax(self, array: Array, dim: int | None = None, keepdim: bool = False) -> Array:
        return self._extreme("max", array, dim)[1]

    def argmin(self, array: Array, dim: int | None = None, keepdim: bool = False) -> Array:
        return self._extreme("min", array, dim)[1]

    def linalg_vector_norm(self, array: Array, ord: float = 2, dim: Any = None, *_: Any) -> Array:
        if ord not in (1, 2):
            raise Unsupported("this norm")
        total = self.sum(self.pointwise("magnitude(a)" if ord == 1 else "a * a", array), dim)
        return total if ord == 1 else self.pointwise("sqrt(a)", total)

    def cumsum(self, array: Array, dim: int, dtype: Any = None) -> Array:
        whole = self._program.stored(array.cast(self._dtype))
        later, earlier = (narrowed(whole, dim, start, whole.shape[dim] - 1) for start in (1, 0))
        self._program.assign(later, earlier, "+=", in_order=True)
        return whole

    def sort(
        self, array: Array, dim: int = -1, descending: bool = False, stable: Any = None
    ) -> Any:
        """An entry's place is the number of those that come before it. NaN is the largest."""
        if array.shape[dim] > _MOST_SORTED:
            raise Unsupported("so long a sort")
        program, dim = self._program, dim % len(array.shape)
        array = program.reusable(array)
        own, other = (array.viewed(partial(torch.unsqueeze, dim=k)) for k in (dim, dim + 1))
        shape = common_shape([own.shape, other.shape])
        low, high = (own, other) if descending else (other, own)
        precedes = "real({2} < {3} ? ({0} <= {1}) | ({1} != {1}) : !(({1} <= {0}) | ({0} != {0})))"
        pairs = spliced(
            precedes, torch.bool, low, high, positions(shape, dim), positions(shape, dim + 1)
        )
        places = program.reduced("sum", pairs, [dim]).viewed(lambda each: each.squeeze(dim))
        axes = list[Any](range(len(array.shape)))
        axes[dim] = places.cast(torch.int64)
        results = []
        for source in array, positions(array.shape, dim):
            results.append(program.new(array.shape, source.dtype))
            program.assign(results[-1].picked(array.shape, axes), source, in_order=True)
        return results

    # Products

    def dot(self, left: Array, right: Array) -> Array:
        return self.sum(self.pointwise("a * b", left, right))

    def mv(self, matrix: Array, vector: Array) -> Array:
        program = self._program
        is_fused = matrix.computes and axes_by_memory(matrix)[-1] == 0
        if is_fused or min(matrix.shape) < _LEAST_ROW or not self._dtype.is_floating_point:
            return self.sum(self.pointwise("a * b", matrix, vector), [1])
        if not (matrix.rows or matrix.viewed(torch.t).rows):
            matrix = program.stored(matrix)
        kernel, by_rows = ("dots", matrix) if matrix.rows else ("combine", matrix.viewed(torch.t))
        start, stride, numbers = by_rows.rows  # type: ignore[misc]
        vector = (
            vector
            if vector.memory and vector.offsets[0].strides == (1,)
            else program.stored(vector)
        )
        whole = program.new(matrix.shape[:1], self._dtype)
        sizes = ", ".join(map(str, (*by_rows.shape, stride)))
        operands = f"{whole.address}, {start}, {numbers}, {vector.address}"
        program.add(f"{kernel}<{C_TYPES[self._dtype]}, {sizes}>({operands});", matrix.size)
        return self.reshape(whole)

    def addmm(
        self, bias: Array, left: Array, right: Array, beta: float = 1, alpha: float = 1
    ) -> Array:
        return self.pointwise(
            "c * a + d * b", bias if beta else 0, self.mm(left, right), beta, alpha
        )

    def bmm(self, left: Array, right: Array) -> Array:
        """As a sum over products of entries."""
        rows, columns = (
            left.viewed(lambda a: a.unsqueeze(-1)),
            right.viewed(lambda a: a.unsqueeze(-3)),
        )
        return self.sum(self.pointwise("a * b", rows, columns), [-2])

    def mm(self, left: Array, right: Array) -> Array:
        (m, k), n, program = left.shape, right.shape[1], self._program
        if min(m, n) > 1 and m * k * n > _MOST_PRODUCTS:
            raise Unsupported("so large a product")
        if k <= 1 or not self._dtype.is_floating_point:
            return self.bmm(left, right)
        if n == 1:
            return self.mv(left, right.viewed(torch.flatten))
        if m == 1:
            return self.mv(right.viewed(torch.t), left.viewed(torch.flatten))
        left = left if left.memory else program.stored(left)
        right = right if right.memory and right.memory[1].strides[1] == 1 else program.stored(right)
        whole = program.new(self._shape, self._dtype)
        sizes = ", ".join(
            map(str, (m, k, n, *left.offsets[0].strides, right.offsets[0].strides[0]))
        )
        operands = f"{whole.address}, {left.address}, {right.address}"
        program.add(f"product<{C_TYPES[self._dtype]}, {sizes}>({operands});", m * k * n)
        return whole

    def _of_booleans(self, name: str, *operands: Any) -> Array:
        if self._dtype != torch.bool:
            raise Unsupported("the bits of integers")
        return self.pointwise(POINTWISE[name], *operands)

    def _placed(self, view: Any, part: Array, where: Sequence[Any]) -> Array:
        whole = self._program.stored(self.full(self._shape, 0))
        self._program.assign(whole.viewed(lambda each: view(each, *where)), part)
        return whole

    def _checked(self, index: Array, size: int, wraps: bool = False) -> Array:
        if index.dtype not in (torch.int64, torch.int32):
            raise Unsupported("a mask as an index")
        index = self._program.reusable(index.cast(torch.int64))
        test = f"({{0}} >= {-size * wraps}) & ({{0}} < {size})"
        self._program.require(spliced(test, torch.bool, index))
        wrapped = spliced(f"({{0}} < 0 ? {{0}} + {size} : {{0}})", torch.int64, index)
        return self._program.stored(wrapped) if wraps else index

    def _indexed(self, array: Array, indices: Sequence[Array | None], wraps: bool = True) -> Array:
        """The indices' own axes stand where they were if they are neighbours, and else in front."""
        given = {
            k: self._checked(each, array.shape[k], wraps) for k, each in enumerate(indices) if each
        }
        common = common_shape(each.shape for each in given.values())
        before = min(given) if max(given) - min(given) + 1 == len(given) else 0
        kept = [k for k in range(len(array.shape)) if k not in given]
        sizes = [array.shape[k] for k in kept]
        axes: dict[int, Any] = {k: n + len(common) * (n >= before) for n, k in enumerate(kept)}
        trailing = (..., *[None] * (len(kept) - before))
        axes |= {k: each.viewed(lambda index: index[trailing]) for k, each in given.items()}
        return array.picked(
            [*sizes[:before], *common, *sizes[before:]], [axes[k] for k in sorted(axes)]
        )

    def _gathered(self, array: Array) -> Array:
        """Whole rows are read where they lie. Single numbers are gathered, once."""
        has_rows = array.shape and array.offsets and array.offsets[0].strides[-1] == 1
        return array if has_rows else self._program.stored(array)

    def _along(self, array: Array, dim: int, index: Array) -> Array:
        axes = list[Any](range(len(array.shape)))
        axes[dim] = self._checked(index, array.shape[dim])
        return array.picked(index.shape, axes)

    def _reduced(self, kind: str, array: Array, dim: Any) -> Array:
        return self.reshape(self._program.reduced(kind, array, _axes(array, dim)))

    def _extreme(self, kind: str, array: Array, dim: int | None) -> list[Array]:
        """The extreme value, and the first place at which it stands."""
        if dim is None:
            array, dim = self._program.stored(array).viewed(torch.flatten), 0
        array, axes = self._program.reusable(array), _axes(array, dim)
        best = self._program.reduced(kind, array, axes)
        hits = f"(({{0}} == {{1}}) | ({{0}} != {{0}}) ? {{2}} : {array.shape[dim]}L)"
        places = spliced(hits, torch.int64, array, best, positions(array.shape, dim))
        return [self.reshape(best), self.reshape(self._program.reduced("min", places, axes))]


def _is_scaling(product: Array, factors: list[Array]) -> bool:
    """Whether a large product is quicker to compute again than to store and read."""
    is_simple = not any(each.computes for each in factors) and len(product.offsets) <= 3
    return is_simple and product.size >= 256 and sum(all(o.strides) for o in product.offsets) <= 1


def _axes(array: Array, dim: Any) -> list[int]:
    count, dims = len(array.shape), [dim] if isinstance(dim, int) else dim
    return [axis % count for axis in dims] if dims and count else list(range(count))

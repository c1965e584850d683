"""Flat vectors as expressions: arithmetic, comparisons and data movement.

Equal expressions are one object, so whatever is written twice is computed once. Constants are
folded. A truth value is 0 or 1.
"""

import hashlib
import weakref
from collections.abc import Callable, Container, Iterable, Iterator, Mapping, Sequence
from typing import Any, TypeAlias, TypeVar

import numpy as np
import scipy.special

from pymc_polyagamma.core.formulas.special import beta_fraction, beta_series

Node = TypeVar("Node")

# What each of the machine's elementwise operations means.
ELEMENTWISE: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in ("add", "subtract", "multiply", "divide", "negative")},
    **{name: getattr(np, name) for name in ("abs", "less", "less_equal", "equal", "floor")},
    **{name: getattr(np, name) for name in ("sqrt", "exp", "log", "log1p", "expm1", "sin")},
    **{name: getattr(np, name) for name in ("cos", "floor_divide")},
    "times": lambda x, y: np.where(x == 0, 0.0, x * y),
    "select": np.where,
    "log1p_unit": np.log1p,  # Of a number from 0 to 1, which is quicker.
    "log_gamma": scipy.special.gammaln,
    "digamma": scipy.special.digamma,
    "erfcx": scipy.special.erfcx,
    "beta_fraction": beta_fraction,
    "beta_series": beta_series,
}
_COMPARISONS = ("less", "less_equal", "equal")
# Of finite operands these give a finite result, unless it overflows.
_TOTAL = (
    *("input", "add", "subtract", "multiply", "times", "negative", "abs", "select", "floor"),
    *("exp", "expm1", "sin", "cos", "sigmoid", "softplus", "erf", "normal_cdf", "log_normal_cdf"),
    *("take", "scatter", "join", "matrix", *_COMPARISONS),
)


class Expression:
    """`size` numbers. `detail` is an input's name, a constant, an index, a matrix, or a body.

    A *named* function has the expression that computes it as its body, and a rule of its own for
    its derivative.
    """

    __slots__ = ("__weakref__", "detail", "op", "operands", "size")
    __array_ufunc__ = None  # So that NumPy's numbers leave arithmetic to us.

    def __init__(self, op: str, operands: Sequence["Expression"], size: int, detail: Any) -> None:
        self.op, self.operands, self.size, self.detail = op, tuple(operands), size, detail

    @property
    def number(self) -> float | None:
        """The one number that fills a constant, or None."""
        return float(self.detail[0]) if self.op == "constant" and len(self.detail) == 1 else None

    def __reduce__(self) -> tuple[Any, ...]:
        return node, (self.op, self.operands, self.size, self.detail)

    def __add__(self, other: "Operand") -> "Expression":
        x, y = self, constant(other)
        for one, rest in ((x, y), (y, x)):
            if one.number == 0:
                return spread(rest, _common_size([x, y]))
            if one.number == -np.inf and is_finite(rest):
                return spread(one, _common_size([x, y]))
            if one.op == "negative":
                return rest - one.operands[0]
        return apply("add", x, y)

    def __radd__(self, other: "Operand") -> "Expression":
        return constant(other) + self

    def __sub__(self, other: "Operand") -> "Expression":
        x, y = self, constant(other)
        if x.number == -np.inf and is_finite(y):
            return spread(x, _common_size([x, y]))
        if x.number == 0 or y.number == 0:
            return spread(x if y.number == 0 else -y, _common_size([x, y]))
        if y.op == "subtract" and x.number == y.operands[0].number == 1 and x.size <= y.size:
            return y.operands[1]  # As in PyTensor, 1 − (1 − z) keeps the digits of a tiny z.
        return x + y.operands[0] if y.op == "negative" else apply("subtract", x, y)

    def __rsub__(self, other: "Operand") -> "Expression":
        return constant(other) - self

    def __mul__(self, other: "Operand") -> "Expression":
        return multiply(self, other)

    def __rmul__(self, other: "Operand") -> "Expression":
        return multiply(other, self)

    def __truediv__(self, other: "Operand") -> "Expression":
        y = constant(other)
        is_tame = y.op == "constant" and np.all((abs(y.detail) > 1e-300) & np.isfinite(y.detail))
        return self * apply("divide", 1.0, y) if is_tame else apply("divide", self, y)

    def __rtruediv__(self, other: "Operand") -> "Expression":
        return constant(other) / self

    def __neg__(self) -> "Expression":
        return self.operands[0] if self.op == "negative" else apply("negative", self)

    def __abs__(self) -> "Expression":
        return abs(self.operands[0]) if self.op in ("negative", "abs") else apply("abs", self)

    def __lt__(self, other: "Expression | float") -> "Expression":
        return apply("less", self, other)

    def __le__(self, other: "Expression | float") -> "Expression":
        return apply("less_equal", self, other)

    def __gt__(self, other: "Expression | float") -> "Expression":
        return apply("less", other, self)

    def __ge__(self, other: "Expression | float") -> "Expression":
        return apply("less_equal", other, self)


Operand: TypeAlias = Expression | float | np.ndarray

_KNOWN: "weakref.WeakValueDictionary[Any, Expression]" = weakref.WeakValueDictionary()


def node(op: str, operands: Sequence[Expression], size: int, detail: Any = None) -> Expression:
    """Return the one expression with these parts."""
    label = detail
    if isinstance(detail, np.ndarray):
        label = (
            detail.tobytes() if detail.size < 8 else hashlib.sha256(detail.ravel().data).digest()
        )
    key = (op, tuple(map(id, operands)), size, id(label) if type(label) is Expression else label)
    return _KNOWN.setdefault(key, Expression(op, operands, size, detail))


def variable(name: Any, size: int = 1) -> Expression:
    return node("input", (), size, name)


def constant(numbers: Operand, size: int | None = None) -> Expression:
    """Make an expression of numbers. One that is already an expression is left as it is."""
    if isinstance(numbers, Expression):
        return numbers
    array = np.array(numbers, dtype=float).ravel()
    size = len(array) if size is None else size
    return node("constant", (), size, array[:1] if (array == array[:1]).all() else array)


def postorder(
    outputs: Iterable[Node], operands: Callable[[Node], Iterable[Node]], known: Container[Node] = ()
) -> Iterator[Node]:
    """Yield each node of any graph that is not yet `known` once, after its operands."""
    seen, stack = set(), [(output, False) for output in reversed(list(outputs))]
    while stack:
        current, is_ready = stack.pop()
        if is_ready:
            yield current
        elif current not in seen and current not in known:
            seen.add(current)
            stack.append((current, True))
            stack += [(x, False) for x in operands(current)][::-1]


def computed(x: Expression) -> Expression:
    """Look through a named function to the expression that computes it."""
    while isinstance(x.detail, Expression):
        x = x.detail
    return x


def computed_operands(x: Expression) -> list[Expression]:
    return [computed(operand) for operand in x.operands]


def is_finite(x: Expression) -> bool:
    """Tell whether the form of an expression shows that it is never NaN or infinite."""
    parts = postorder([x], lambda y: () if y.op in _COMPARISONS else y.operands)
    return all(np.isfinite(y.detail).all() if y.op == "constant" else y.op in _TOTAL for y in parts)


def elementwise(output: Expression, inputs: Mapping[Expression, np.ndarray]) -> np.ndarray:
    """Evaluate a scalar expression with NumPy, elementwise over arrays."""
    results = dict(inputs)
    with np.errstate(all="ignore"):
        for x in postorder([computed(output)], computed_operands):
            if x not in results:
                operands = [results[operand] for operand in computed_operands(x)]
                results[x] = ELEMENTWISE[x.op](*operands) * 1.0 if operands else x.detail
    shape = np.broadcast_shapes(*map(np.shape, inputs.values()))
    return results[computed(output)] + np.zeros(shape)


def apply(op: str, *arguments: Operand) -> Expression:
    """Apply one of the machine's elementwise operations. Scalars are broadcast."""
    operands = [constant(x) for x in arguments]
    size = _common_size(operands)
    if all(x.op == "constant" for x in operands):
        with np.errstate(all="ignore"):
            return constant(ELEMENTWISE[op](*(x.detail for x in operands)), size)
    if size > 1 and all(single := [_single(x) for x in operands]):
        return spread(apply(op, *filter(None, single)), size)
    return node(op, [spread(x, size) for x in operands], size)


def _common_size(operands: Sequence[Expression]) -> int:
    return int(np.broadcast_shapes(*((x.size,) for x in operands))[0])


def _single(x: Expression) -> Expression | None:
    """Return the scalar that `x` repeats, if it does."""
    if x.number is not None:
        return constant(x.number)
    if x.op == "take" and x.operands[0].size == 1:
        return x.operands[0]
    return x if x.size == 1 else None


def spread(x: Expression, size: int) -> Expression:
    return x if x.size == size else take(x, np.zeros(size, np.int64))


def multiply(left: Operand, right: Operand, op: str = "multiply") -> Expression:
    x, y = constant(left), constant(right)
    if x.op != "constant" or y.op != "constant":
        for one, other in ((x, y), (y, x)):
            if one.number in (-1, 1) or (one.number == 0 and (op == "times" or is_finite(other))):
                product = one if one.number == 0 else other if one.number == 1 else -other
                return spread(product, _common_size([x, y]))
    return apply(op, x, y)


def times(weight: Operand, x: Operand) -> Expression:
    """Multiply, with a result of 0 wherever the weight is 0, even if `x` is not finite."""
    return multiply(weight, x, "times")


def equal(left: Operand, right: Operand) -> Expression:
    return apply("equal", left, right)


def select(condition: Operand, chosen: Operand, other: Operand) -> Expression:
    test, x, y = operands = [constant(each) for each in (condition, chosen, other)]
    if test.number is not None or x is y:
        return spread(y if test.number == 0 else x, _common_size(operands))
    return apply("select", *operands)


def take(x: Expression, index: np.ndarray) -> Expression:
    """Pick elements by index."""
    index = np.asarray(index, np.int64).ravel()
    if x.op == "constant":
        return constant(x.detail if len(x.detail) == 1 else x.detail[index], len(index))
    if not len(index):
        return constant(0.0, 0)
    if len(index) == x.size and np.array_equal(index, np.arange(x.size)):
        return x
    if x.size > 1 and len(index) > 1 and (index == index[0]).all():
        return spread(take(x, index[:1]), len(index))
    if x.op == "take" and x.size > 1:
        return take(x.operands[0], x.detail[index])
    if x.op == "join":
        ends = np.cumsum([part.size for part in x.operands])
        first, last = np.searchsorted(ends, [index.min(), index.max()], side="right")
        if first == last:
            return take(x.operands[first], index - ends[first] + x.operands[first].size)
    return node("take", [x], len(index), index)


def scatter(x: Expression, index: np.ndarray, size: int) -> Expression:
    """Add each element into the place that `index` names, in `size` zeros."""
    index = np.asarray(index, np.int64).ravel()
    if x.op == "constant":
        return constant(np.bincount(index, np.broadcast_to(x.detail, x.size), size), size)
    if len(index) == size and np.array_equal(index, np.arange(size)):
        return x
    return node("scatter", [x], size, index)


def join(parts: Sequence[Expression]) -> Expression:
    parts = [part for part in parts if part.size]
    if all(part.op == "constant" for part in parts):
        return constant(np.concatenate([[], *(np.broadcast_to(x.detail, x.size) for x in parts)]))
    return parts[0] if len(parts) == 1 else node("join", parts, sum(x.size for x in parts))


def matrix_product(matrix: np.ndarray, x: Expression) -> Expression:
    if x.op == "constant":
        return constant(matrix @ np.broadcast_to(x.detail, x.size))
    return node("matrix", [x], len(matrix), np.ascontiguousarray(matrix, dtype=float))

"""Tensors that are free of the coefficients, written as constants times a few distinct values."""

import bisect
import functools
import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from scipy.sparse import issparse

from pymc_polyagamma.core.arrays import Indices
from pymc_polyagamma.graph.dependence import Dependence
from pymc_polyagamma.graph.movement import Shape, data_inputs, element_numbers, move
from pymc_polyagamma.graph.traversal import core_op_of, op_name, postorder, scalar_op_of

ONE = 0  # The number of the value that is always 1.
_FOLDS, _LONGEST_FOLD, _FEWEST_REPEATS = {"Sum": pt.add, "All": pt.mul}, 64, 8


@dataclass(frozen=True, eq=False)
class Scaled:
    """A tensor whose elements are ``scale * values[value]``. Both arrays have its shape."""

    scale: np.ndarray
    value: np.ndarray

    @classmethod
    def constant(cls, numbers: Any) -> "Scaled":
        scale: Any = numbers if issparse(numbers) else np.asarray(numbers)
        return cls(scale, np.broadcast_to(ONE, np.shape(numbers)))

    @classmethod
    def unit(cls, value: np.ndarray) -> "Scaled":
        return cls(np.broadcast_to(1.0, np.shape(value)), np.asarray(value))

    @property
    def shape(self) -> Shape:
        return self.value.shape

    @property
    def is_constant(self) -> bool:
        return not compressed(self.value).any()

    def map(self, function: Callable[[np.ndarray], np.ndarray]) -> "Scaled":
        """Move the elements about."""
        return Scaled(function(self.scale), function(self.value))

    def flat(self, shape: Shape) -> "Scaled":
        """Broadcast to `shape`, and flatten."""
        return self.map(lambda array: np.broadcast_to(array, shape).reshape(-1))


def compressed(array: np.ndarray) -> np.ndarray:
    """Return a view without the repeats that broadcasting made."""
    return array[(..., *(slice(None) if stride else slice(1) for stride in array.strides))]


def distinct(*columns: np.ndarray) -> tuple[Indices, Indices]:
    """Find the distinct rows of a table: where each first occurs, and which each row is."""
    labels = np.zeros(len(columns[0]), np.int64)
    first = np.arange(min(len(labels), 1))
    for column in columns:
        if (compressed(column) != column[:1]).any():
            levels, codes = np.unique(column, return_inverse=True)
            _, first, labels = np.unique(labels * len(levels) + codes, True, True)
    order = np.argsort(first)
    return first[order], np.argsort(order)[labels]


class ValueTable:
    """The growing list of values, and the pass that writes tensors in terms of them.

    Values come in groups, each the elements of one tensor. The pass follows data movement and
    elementwise operations, and computes each distinct element once; the elements of any other
    tensor become a group.
    """

    def __init__(self, dependence: Dependence) -> None:
        self._dependence = dependence
        self._tensors: list[Variable] = [pt.constant(1.0, dtype="float64")]
        self._starts = [0, 1]
        self._scaled: dict[Variable, Scaled] = {}
        self._applied: dict[Hashable, Indices] = {}
        self._masks = np.zeros(0, np.int64)

    def scaled(self, tensor: Variable) -> Scaled:
        with np.errstate(all="ignore"):
            for variable in postorder([tensor], self._operands, known=self._scaled):
                self._scaled[variable] = self._read(variable)
        return self._scaled[tensor]

    def add(self, tensor: Variable, shape: Shape) -> np.ndarray:
        """Make each element of a tensor a value, and return their numbers."""
        self._tensors.append(tensor.astype("float64"))
        self._starts.append(self._starts[-1] + math.prod(shape))
        return element_numbers(shape, self._starts[-2])

    def apply(self, function: Callable[..., Variable], *operands: Scaled, key: Hashable) -> Scaled:
        """Apply an elementwise function, which `key` identifies, to the distinct elements."""
        shape = np.broadcast_shapes(*(operand.shape for operand in operands))
        flat = [operand.flat(shape) for operand in operands]
        first, labels = distinct(*(array for x in flat for array in (x.value, x.scale)))
        few = [Scaled(x.scale[first].astype(float), x.value[first]) for x in flat]
        key = (key, *(array.tobytes() for x in few for array in (x.value, x.scale)))
        if key not in self._applied and len(first):
            self._applied[key] = self.add(function(*map(self.symbolic, few)), first.shape)
        return Scaled.unit(self._applied.get(key, first)[labels].reshape(shape))

    def mask(self, test: Callable[..., Variable], left: Scaled, right: Scaled) -> Scaled:
        """Return the indicators of a comparison.

        Where one is 0, so is its product with anything: a branch not taken may well be NaN.
        """
        mask = self.apply(test, left, right, key=test)
        self._masks = np.union1d(self._masks, mask.value)
        return mask

    def product(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """Return the numbers of the products of two arrays of values."""
        left, right = np.broadcast_arrays(left, right)
        result = np.array(left + right)  # Right wherever one of them is ONE.
        both, zero = (left != ONE) & (right != ONE), Scaled.constant(0.0)
        for mask, other in ((left, right), (right, left)):
            if (masked := both & np.isin(mask, self._masks)).any():
                operands = Scaled.unit(mask[masked]), Scaled.unit(other[masked])
                result[masked] = self.apply(pt.switch, *operands, zero, key="masked").value
                both = both & ~masked
        if both.any():
            factors = Scaled.unit(left[both]), Scaled.unit(right[both])
            result[both] = self.apply(pt.mul, *factors, key="product").value
        return result

    def multiply(self, left: Scaled, right: Scaled) -> Scaled:
        scale = np.multiply(left.scale, right.scale, dtype=float)
        value = self.product(left.value, right.value)
        return Scaled(np.asarray(scale), np.where(scale == 0, ONE, value))

    def power(self, base: Scaled, exponent: int) -> Scaled:
        value, varying = np.array(base.value), base.value != ONE
        raised = self.apply(
            lambda x: x ** float(exponent), Scaled.unit(value[varying]), key=("power", exponent)
        )
        value[varying] = raised.value
        with np.errstate(all="ignore"):
            return Scaled(np.asarray(base.scale.astype(float) ** exponent), value)

    def symbolic(self, elements: Scaled) -> Variable:
        """Return a vector of these elements, or a scalar if they are all the same."""
        scale = elements.scale.astype(float)
        factor = pt.constant(scale[0] if (scale == scale[0]).all() else scale, dtype="float64")
        if elements.is_constant:
            return factor
        if (elements.value == elements.value[0]).all():
            [tensor] = self.pieces(elements.value[:1])
        else:
            numbers, labels = np.unique(elements.value, return_inverse=True)
            pieces = [pt.atleast_1d(piece) for piece in self.pieces(numbers)]
            tensor = _take(pt.concatenate(pieces), labels, len(numbers))
        return tensor if (scale == 1).all() else factor * tensor

    def pieces(self, numbers: Indices) -> list[Variable]:
        """Return scalars and vectors that hold, end to end, the values of these sorted numbers."""
        pieces = []
        while len(numbers):
            group = bisect.bisect_right(self._starts, numbers[0]) - 1
            start, stop = self._starts[group : group + 2]
            inside, numbers = np.split(numbers, [np.searchsorted(numbers, stop)])
            tensor = self._tensors[group]
            if tensor.type.ndim and len(inside) == 1:
                tensor = tensor.ravel()[int(inside[0] - start)]
            elif tensor.type.ndim:
                tensor = _take(tensor.ravel(), inside - start, stop - start)
            pieces.append(tensor)
        return pieces

    def _operands(self, variable: Variable) -> Sequence[Variable]:
        if variable.owner is None or self._dependence.is_constant(variable):
            return []
        if moved := data_inputs(variable, self._dependence):
            return moved
        if not self._dependence.has_fixed_shapes(variable):
            return []
        inputs, size = variable.owner.inputs, self._dependence.size
        # A short sum along rows that come from a small table, as a class's chances do, repeats too.
        if op_name(variable) in _FOLDS and variable.owner.op.axis == (variable.ndim,):
            is_short = 1 < self._dependence.shape(inputs[0])[-1] <= _LONGEST_FOLD
            repeats = _FEWEST_REPEATS * sum(map(size, self._dependence.parents(variable)))
            return inputs if is_short and repeats < size(inputs[0]) else []
        return inputs if scalar_op_of(variable) is not None and variable.owner.nout == 1 else []

    def _read(self, variable: Variable) -> Scaled:
        dependence = self._dependence
        if dependence.is_constant(variable):
            return Scaled.constant(dependence.number(variable))
        operands = [self._scaled[x] for x in self._operands(variable)]
        if not operands:
            return self._opaque(variable)
        if data_inputs(variable, dependence):
            scales = [x.scale.astype(float, copy=False) for x in operands]
            values = [x.value for x in operands]
            return Scaled(move(variable, scales, dependence), move(variable, values, dependence))
        if fold := _FOLDS.get(op_name(variable)):
            [whole] = operands
            columns = map(Scaled, *(np.moveaxis(x, -1, 0) for x in (whole.scale, whole.value)))
            return self.apply(fold, *columns, key=fold)
        return self._elementwise(variable, operands)

    def _opaque(self, variable: Variable) -> Scaled:
        shape = self._dependence.shape(variable)
        tensor = variable.values if hasattr(variable.type, "dims") else variable
        elements = Scaled.unit(self.add(tensor, shape))
        op = core_op_of(variable)
        if type(op).__name__ == "Cholesky":
            return elements.map(np.tril if op.lower else np.triu)
        return elements

    def _elementwise(self, variable: Variable, operands: list[Scaled]) -> Scaled:
        scalar_op = scalar_op_of(variable)
        if isinstance(scalar_op, ps.Neg) and variable.type.dtype.startswith("float"):
            return self.multiply(operands[0], Scaled.constant(-1.0))
        if isinstance(scalar_op, ps.TrueDiv):
            return self.multiply(operands[0], self.power(operands[1], -1))
        if isinstance(scalar_op, ps.Mul):
            return functools.reduce(self.multiply, operands)
        dtypes = [x.type.dtype.replace("float32", "float64") for x in variable.owner.inputs]

        def function(*tensors: Variable) -> Variable:
            typed = (x.astype(dtype) for x, dtype in zip(tensors, dtypes, strict=True))
            return pt.elemwise.Elemwise(scalar_op)(*typed)

        return self.apply(function, *operands, key=(scalar_op, *dtypes))


def _take(vector: Variable, index: np.ndarray, length: int) -> Variable:
    return vector if np.array_equal(index, np.arange(length)) else vector[pt.constant(index)]

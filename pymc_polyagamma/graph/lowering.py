"""Write tensors as flat expressions, so that they can be run without compiling."""

import contextlib
import math
from collections.abc import Callable, Sequence

import numpy as np
from pytensor.graph.basic import Variable
from pytensor.raise_op import CheckAndRaise
from scipy.sparse import coo_array, issparse

from pymc_polyagamma.compat import indexed_part
from pymc_polyagamma.core.arrays import Vector
from pymc_polyagamma.core.formulas import expressions as e
from pymc_polyagamma.core.formulas.expressions import Expression
from pymc_polyagamma.core.formulas.functions import exp, log, narrowed, sqrt
from pymc_polyagamma.graph import movement, scalar_formulas, traversal
from pymc_polyagamma.graph.dependence import Dependence
from pymc_polyagamma.graph.evaluate import evaluate
from pymc_polyagamma.graph.traversal import inputs_of

# Beyond these sizes, compiled code that calls BLAS is quicker.
_MOST_PRODUCTS = 100_000
_LARGEST_SOLVE = 12
_LONG = 5000  # From this length, a part of a vector is worth computing alone.


def lower(
    outputs: Sequence[Variable], source: Variable, start: Vector
) -> tuple[Expression, list[Expression]]:
    """Return the input and the outputs, given a valid input. It may raise `NoFormulaError`."""
    lowering = _Lowering(outputs, source, start)
    return lowering.found[source], [lowering.expression(x) for x in outputs]


class _Lowering:
    def __init__(self, outputs: Sequence[Variable], source: Variable, start: Vector) -> None:
        self.dependence = Dependence([source])
        self.dependence.point[source] = start
        self.dependence.learn_shapes(outputs)
        self.shape = self.dependence.shape
        self.found = {source: e.variable("inputs", len(start))}
        for tensor in traversal.postorder(outputs, self._operands, known=self.found):
            if not self.dependence.is_constant(tensor):
                self.found[tensor] = self._build(tensor)

    def _operands(self, tensor: Variable) -> Sequence[Variable]:
        if self.dependence.is_constant(tensor):
            return ()
        return movement.data_inputs(tensor, self.dependence) or inputs_of(tensor)

    def expression(self, tensor: Variable, shape: movement.Shape | None = None) -> Expression:
        """Return a tensor's elements, broadcast to `shape` if that is given."""
        x = self.found.get(tensor) or e.constant(self.dependence.number(tensor))
        if shape is None or x.size == math.prod(shape):
            return x
        return e.take(x, np.broadcast_to(movement.element_numbers(self.shape(tensor)), shape))

    def _build(self, tensor: Variable) -> Expression:
        dependence = self.dependence
        op, core, shape = traversal.op_of(tensor), traversal.core_op_of(tensor), self.shape(tensor)
        name, moved = type(core).__name__, movement.data_inputs(tensor, dependence)
        if dependence.is_random(tensor) or not dependence.has_fixed_shapes(tensor):
            raise scalar_formulas.NoFormulaError(name)
        if not math.prod(shape):
            return e.constant(0.0, 0)
        if moved and traversal.op_name(tensor) != "Switch":
            index = movement.sources(tensor, list(map(self.shape, moved)), dependence)
            source = e.join(list(map(self.expression, moved)))
            is_part = source.size >= max(_LONG, 2 * index.size)
            return narrowed(source, index) if is_part else e.take(source, index)
        inputs = inputs_of(tensor)
        if traversal.scalar_op_of(tensor) is not None:
            operands = [self.expression(x, shape) for x in inputs]
            return e.spread(scalar_formulas.scalar_formula(tensor, operands), math.prod(shape))
        if movement.is_increment(tensor):
            return self._increment(tensor)
        if (label := movement.varying_index(tensor, dependence)) is not None:
            return self._lookup(tensor, inputs[0], label)
        if scalar_formulas.reduction_name(tensor):
            elements = scalar_formulas.reduced_elements(op, self.shape(inputs[0]))
            return _reduced(name, self.expression(inputs[0]), elements)
        if isinstance(op, CheckAndRaise):
            value, *conditions = map(self.expression, inputs)
            return e.select(scalar_formulas.reduce("All", conditions), value, math.nan)
        if name not in _OPERATIONS or (op is not core and name in _UNBATCHED):
            raise scalar_formulas.NoFormulaError(name)
        return _OPERATIONS[name](self, tensor, *inputs)

    def _increment(self, tensor: Variable) -> Expression:
        base, added, *indices = inputs_of(tensor)
        is_fixed = all(map(self.dependence.is_constant, indices))
        if not is_fixed or getattr(traversal.op_of(tensor), "ignore_duplicates", False):
            raise scalar_formulas.NoFormulaError("indexing")
        givens = {x: self.dependence.number(x) for x in indices}
        givens[base] = movement.element_numbers(self.shape(base))
        targets = np.asarray(evaluate(indexed_part(tensor.owner), givens))
        start = self.expression(base)
        return start + e.scatter(self.expression(added, targets.shape), targets, start.size)

    def _lookup(self, tensor: Variable, table: Variable, index: Variable) -> Expression:
        """Try each value that the index can have. Any other gives NaN."""
        zeros, places = 0 * self.dependence.number(index), []
        with contextlib.suppress(IndexError):
            for k in range(self.dependence.size(table)):
                places.append(movement.picked(tensor, zeros + k, self.dependence).ravel())
                if (k + 1) * len(places[0]) > _MOST_PRODUCTS:
                    raise scalar_formulas.NoFormulaError("indexing")
        count, size = len(places), len(places[0])
        followed = movement.index_elements(tensor, index, self.dependence)
        own = e.take(self.expression(index), followed)
        own = e.select(own < 0, own + count, own)
        values, elements = np.indices((count, size))
        is_chosen = e.equal(e.take(own, elements), values.ravel())
        terms = e.select(is_chosen, e.take(self.expression(table), np.array(places)), 0.0)
        return e.select((own >= 0) * (own < count), e.scatter(terms, elements, size), math.nan)

    def cumulation(self, tensor: Variable, operand: Variable) -> Expression:
        """Double the reach in each pass (Hillis and Steele, 1986)."""
        op, x = traversal.op_of(tensor), self.expression(operand)
        lines = movement.element_numbers(self.shape(tensor))
        axis, neutral = op.axis or 0, float(op.mode != "add")
        for power in range((lines.shape[axis] - 1).bit_length()):
            rolled = np.roll(lines, 1 << power, axis)
            padded = e.join([x, e.constant(neutral)])
            earlier = e.take(padded, np.where(rolled < lines, rolled, x.size))
            x = x + earlier if op.mode == "add" else x * earlier
        return x

    def softmax(self, tensor: Variable, operand: Variable) -> Expression:
        x = self.expression(operand)
        elements = scalar_formulas.reduced_elements(traversal.op_of(tensor), self.shape(operand))
        owner = np.argsort(elements.ravel()) // elements.shape[1]
        x = x - e.take(_reduced("Max", x, elements), owner)
        x = x - e.take(log(_reduced("Sum", exp(x), elements)), owner)
        return exp(x) if type(traversal.op_of(tensor)).__name__ == "Softmax" else x

    def product(self, tensor: Variable, left: Variable, right: Variable) -> Expression:
        size = math.prod(self.shape(tensor))
        for matrix, vector in ((left, right), (right, left)):
            if self.dependence.is_constant(matrix) and matrix.type.ndim == 2:
                numbers, x = self.dependence.number(matrix), self.expression(vector)
                numbers = numbers if matrix is left else numbers.T
                if numbers.shape == (size, x.size) and not issparse(numbers):
                    return e.matrix_product(numbers, x)
                if numbers.shape == (size, x.size):
                    entries = coo_array(numbers)
                    return e.scatter(entries.data * e.take(x, entries.col), entries.row, size)
        one, other = (movement.element_numbers(self.shape(x)) for x in (left, right))
        is_sparse = any(hasattr(x.type, "format") for x in (left, right))
        if is_sparse or size * one.shape[-1] > _MOST_PRODUCTS:
            raise scalar_formulas.NoFormulaError("dot")
        columns = other[None] if other.ndim == 1 else np.swapaxes(other, -1, -2)
        one, other = np.broadcast_arrays(np.atleast_2d(one)[..., None, :], columns[..., None, :, :])
        terms = e.take(self.expression(left), one) * e.take(self.expression(right), other)
        return _reduced("Sum", terms, movement.element_numbers((size, one.shape[-1])))

    def triangular_solution(self, tensor: Variable, matrix: Variable, side: Variable) -> Expression:
        """Substitute, one row at a time, in all the systems at once."""
        op, size = traversal.core_op_of(tensor), self.shape(matrix)[-1]
        if size > _LARGEST_SOLVE or op.unit_diagonal:
            raise scalar_formulas.NoFormulaError("solve")
        places, cells = (movement.element_numbers(self.shape(x)) for x in (tensor, matrix))
        places = places[..., None] if op.b_ndim == 1 else places
        entries, right = self.expression(matrix), self.expression(side, self.shape(tensor))
        solved: dict[int, Expression] = {}
        for i in range(size) if op.lower else reversed(range(size)):
            own = places[..., i, :]
            row = {
                j: e.take(entries, np.broadcast_to(cells[..., i, j, None], own.shape))
                for j in (*solved, i)
            }
            known = sum((row[j] * x for j, x in solved.items()), e.constant(0.0))
            solved[i] = (e.take(right, own) - known) / row[i]
        order = np.concatenate([places[..., i, :].ravel() for i in solved])
        return e.take(e.join(list(solved.values())), np.argsort(order))

    def cholesky(self, tensor: Variable, matrix: Variable) -> Expression:
        """Factorise, one entry at a time, all the matrices at once."""
        cells, entries = movement.element_numbers(self.shape(tensor)), self.expression(matrix)
        if cells.shape[-1] > _LARGEST_SOLVE or not traversal.core_op_of(tensor).lower:
            raise scalar_formulas.NoFormulaError("cholesky")
        root: dict[tuple[int, int], Expression] = {}
        for i, j in np.transpose(np.tril_indices(cells.shape[-1])).tolist():
            known = sum((root[i, k] * root[j, k] for k in range(j)), e.constant(0.0))
            rest = e.take(entries, cells[..., i, j]) - known
            root[i, j] = sqrt(rest) if i == j else rest / root[j, j]
        places = np.concatenate([cells[..., i, j].ravel() for i, j in root])
        return e.scatter(e.join(list(root.values())), places, cells.size)

    def unchanged(self, tensor: Variable, operand: Variable) -> Expression:
        return self.expression(operand)


def _reduced(name: str, x: Expression, elements: np.ndarray) -> Expression:
    """Reduce each row of `elements`, by halves."""
    count, length = elements.shape
    if name in ("Sum", "All", "Any") and length != 1:
        terms = x if name == "Sum" else e.equal(x, 0) if name == "All" else 1 - e.equal(x, 0)
        totals = e.scatter(terms, np.argsort(elements.ravel()) // max(length, 1), count)
        return totals if name == "Sum" else e.equal(totals, 0) if name == "All" else totals > 0
    if not length:  # Only a product can be empty here.
        return e.constant(1.0, count)
    if length == 1:
        return scalar_formulas.reduce(name, [e.take(x, elements)])
    half = length // 2
    *halves, rest = (e.take(x, part) for part in np.hsplit(elements, [half, 2 * half]))
    pairs = movement.element_numbers((count, half))
    places = np.hstack([pairs, movement.element_numbers((count, length % 2), pairs.size)])
    return _reduced(name, e.join([scalar_formulas.reduce(name, halves), rest]), places)


_OPERATIONS: dict[str, Callable[..., Expression]] = {
    "Cholesky": _Lowering.cholesky,
    "CumOp": _Lowering.cumulation,
    "SolveTriangular": _Lowering.triangular_solution,
    **dict.fromkeys(["Softmax", "LogSoftmax"], _Lowering.softmax),
    **dict.fromkeys(["Dot", "StructuredDot"], _Lowering.product),
    **dict.fromkeys(["ScalarFromTensor", "TensorFromScalar"], _Lowering.unchanged),
}
_UNBATCHED = ("CumOp", "Softmax", "LogSoftmax")

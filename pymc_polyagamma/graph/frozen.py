"""A copy of some tensors that holds no part of the model, and so can be pickled and compiled."""

import copy
import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.raise_op import CheckAndRaise

from pymc_polyagamma.core.arrays import Vector
from pymc_polyagamma.graph.dependence import Dependence
from pymc_polyagamma.graph.evaluate import evaluate
from pymc_polyagamma.graph.traversal import copy_node, has_named_dims, inputs_of, postorder, rebuild

# What NumPy, SciPy and PyTensor's checks raise at an invalid input.
INVALID = (ArithmeticError, AssertionError, IndexError, ValueError)


class FrozenGraph:
    """Tensors as a function of one flat vector of `inputs`, holding no part of the model."""

    def __init__(
        self, outputs: Sequence[Variable], inputs: Sequence[Variable], dependence: Dependence
    ) -> None:
        shapes = [dependence.point[value].shape for value in inputs]
        starts = np.cumsum([0, *(np.prod(shape, dtype=int) for shape in shapes)]).tolist()
        self.input = pt.tensor("inputs", shape=(starts[-1],), dtype="float64")
        self.start = np.zeros(starts[-1])
        self.is_continuous = np.zeros(starts[-1], dtype=bool)
        copies = {}
        for value, shape, start, stop in zip(inputs, shapes, starts, starts[1:], strict=False):
            part = self.input[start:stop] if shape else self.input[start]
            if chart := dependence.charts.get(value):
                part = chart.terms(part, pt)
            part = part.reshape(shape) if len(shape) > 1 else part
            copies[value] = part.astype(value.type.dtype)
            flat = dependence.point[value].ravel()
            self.start[start:stop] = chart.of(flat) if chart else flat
            self.is_continuous[start:stop] = value.type.dtype.startswith("float")

        def operands(variable: Variable) -> Sequence[Variable]:
            return () if dependence.is_constant(variable) else inputs_of(variable)

        for variable in postorder(outputs, operands):
            if dependence.is_constant(variable):
                copies[variable] = _constant(variable, dependence.number(variable))
            elif variable.owner is None and variable not in copies:  # Only its shape is read.
                copies[variable] = pt.zeros(dependence.shape(variable), variable.type.dtype)
        self.outputs = rebuild(outputs, copies, _copy_unchecked)

    def flat(self, inputs: Vector, size: int) -> Vector:
        """Return the outputs end to end, or NaN where the inputs are invalid."""
        try:
            results = evaluate(self.outputs, {self.input: inputs})
            return np.concatenate(list(map(np.ravel, results)), dtype=float)
        except INVALID:
            return np.full(size, np.nan)

    def gradient(self, sizes: Sequence[int]) -> "FrozenGraph":
        """Return the graph from the inputs and weights w to the gradient of w·outputs."""
        result, count = copy.copy(self), len(self.start)
        result.start = np.append(self.start, np.ones(sum(sizes)))
        result.is_continuous = np.append(self.is_continuous, np.ones(sum(sizes), bool))
        result.input = pt.tensor("inputs", shape=result.start.shape, dtype="float64")
        ends = count + np.cumsum([0, *sizes])
        weights = [result.input[a:b] for a, b in itertools.pairwise(ends.tolist())]
        total = sum((w * x.ravel()).sum() for w, x in zip(weights, self.outputs, strict=True))
        gradient = pytensor.grad(total, self.input, disconnected_inputs="ignore")
        own = pt.specify_shape(result.input[:count], (count,))
        result.outputs = rebuild([gradient], {self.input: own})
        return result


def _constant(variable: Variable, number: Any) -> Variable:
    if isinstance(variable, Constant) and not has_named_dims(variable):
        return variable
    if has_named_dims(variable) or type(variable.type) is pt.TensorType:
        return pt.constant(np.array(number, variable.type.dtype))
    return variable.type.make_constant(number)


def _copy_unchecked(node: Apply, inputs: Sequence[Variable]) -> list[Variable]:
    """Copy a node, turning a failed check of parameters into minus infinity, as PyMC does."""
    if type(node.op).__name__ in ("TensorFromXTensor", "XTensorFromTensor"):
        return [inputs[0]]
    if isinstance(node.op, CheckAndRaise) and getattr(node.op, "can_be_replaced_by_ninf", False):
        checked = pt.switch(pt.all(pt.stack(inputs[1:])), inputs[0], -np.inf)
        return [checked.astype(inputs[0].type.dtype)]
    return copy_node(node, inputs)

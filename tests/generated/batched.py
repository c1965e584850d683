"""Evaluate a PyTensor graph at many points at once, with NumPy and without compiling.

The points lie along an extra last axis. Most operations count their axes from the first, and so
work on such arrays unchanged.
"""

import functools

import numpy as np
import pytensor.scalar as ps
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.traversal import toposort
from pytensor.tensor.random.op import RandomVariable
from scipy import special

from pymc_polyagamma.graph.evaluate import evaluate, run

# Beyond these arguments, a probability rounds to 0 or 1, or a small term is lost beside 1.
_SATURATES = {"Exp": 30, "Sigmoid": 30, "Erf": 5, "Erfc": 5}
# Beyond this argument, the rounding error of `gammaln` passes 0.003.
_LARGEST_GAMMA = 1e12


class BatchedGraph:
    """Some outputs as a function of `inputs`. With `checks` off, parameters are not checked."""

    def __init__(self, inputs, outputs, checks=True):
        self._outputs, self._checks = list(outputs), checks
        self._constants, self._nodes, self._inner = {}, [], {}
        varying = set(inputs)
        for node in toposort(outputs, blockers=inputs):
            if varying.intersection(node.inputs):
                self._nodes.append(node)
                varying.update(node.outputs)
                if isinstance(node.op, OpFromGraph):
                    op = node.op
                    self._inner[node] = BatchedGraph(op.inner_inputs, op.inner_outputs, checks)
        self._inputs = list(inputs)
        self._last_use = {x: node for node in self._nodes for x in node.inputs}

    def __call__(self, values):
        """Return the outputs, and for each point whether it is rounding noise or is saturated."""
        size = max(x.shape[-1] for x in values.values())
        is_noise, is_saturated = np.zeros((2, size), bool)
        with np.errstate(all="ignore"):
            results = self._run(dict(values), is_noise, is_saturated)
        return [np.broadcast_to(x, (*x.shape[:-1], size)) for x in results], is_noise, is_saturated

    def _run(self, values, is_noise, is_saturated):
        for node in self._nodes:
            arguments = [self._value(x, values) for x in node.inputs]
            if inner := self._inner.get(node):
                given = dict(zip(inner._inputs, arguments, strict=True))
                results = inner._run(given, is_noise, is_saturated)
            elif isinstance(node.op, RandomVariable):
                results = [None, _shape_only(*arguments)]
            else:
                results = [self._apply(node, arguments)]
            values.update(zip(node.outputs, results, strict=True))
            name = type(getattr(node.op, "scalar_op", None)).__name__
            if name == "GammaLn":
                is_noise |= _exceeds(arguments[0], _LARGEST_GAMMA)
            elif name in _SATURATES:
                is_saturated |= _exceeds(arguments[0], _SATURATES[name])
            for x in node.inputs:
                if self._last_use[x] is node and x not in self._outputs:
                    values.pop(x, None)
        return [self._value(x, values) for x in self._outputs]

    def _value(self, variable, values):
        if variable in values:
            return values[variable]
        if variable not in self._constants:
            value = evaluate(variable)
            is_array = hasattr(variable.type, "dtype")
            self._constants[variable] = np.asarray(value)[..., None] if is_array else value
        return self._constants[variable]

    def _apply(self, node, arguments):
        op = getattr(node.op, "core_op", node.op)
        if type(op).__name__ == "CheckParameterValue":
            is_valid = functools.reduce(np.logical_and, arguments[1:])
            return np.where(is_valid, arguments[0], -np.inf) if self._checks else arguments[0]
        zeros = (not np.any(self._constants[x]) for x in node.inputs if x in self._constants)
        if isinstance(getattr(op, "scalar_op", None), ps.Mul) and any(zeros):
            # PyMC's compiler drops whatever a constant zero multiplies, even NaN.
            return np.zeros(np.broadcast_shapes(*(x.shape for x in arguments)))
        for kind in type(op).__mro__:
            if rule := _RULES.get(kind.__name__):
                return rule(node, *arguments)
        raise NotImplementedError(f"The grid has no rule for {node.op}.")


def _exceeds(array, limit):
    is_beyond = (np.abs(array) > limit) & np.isfinite(array)
    return is_beyond.any(axis=tuple(range(array.ndim - 1)))


def _fixed(array):
    """Take the value of an index or a shape, which is the same at every point."""
    return array[..., 0] if isinstance(array, np.ndarray) else array


def _along_points(arrays):
    size = max(x.shape[-1] for x in arrays)
    return [np.broadcast_to(x, (*x.shape[:-1], size)) for x in arrays]


_SCALAR_RULES = {
    ps.Clip: lambda x, low, high: np.where(x < low, low, np.where(x > high, high, x)),
    ps.Log1mexp: lambda x: np.where(x < -np.log(2), np.log1p(-np.exp(x)), np.log(-np.expm1(x))),
    ps.Switch: np.where,
}


def _elemwise(node, *arguments):
    if rule := _SCALAR_RULES.get(type(node.op.scalar_op)):
        return rule(*arguments)
    return run(node, arguments)[0]


def _dimshuffle(node, x):
    moved = x.transpose([*node.op.shuffle, *node.op.drop, x.ndim - 1])
    kept = moved.reshape(*moved.shape[: len(node.op.shuffle)], x.shape[-1])
    return np.expand_dims(kept, tuple(node.op.augment))


def _axes(node, x):
    axis = node.op.axis
    return tuple(range(x.ndim - 1)) if axis is None else tuple(np.atleast_1d(axis) % (x.ndim - 1))


def _reduction(function, **options):
    return lambda node, x: function(x, axis=_axes(node, x) if x.ndim > 1 else (), **options)


def _dot(node, left, right):
    if hasattr(node.op, "core_op") or left.ndim == right.ndim == 3:
        return (left[..., None, :] * right[..., None, :, :, :]).sum(-3)
    return (left * right).sum(-2) if right.ndim == 2 else (left[:, None] * right).sum(0)


def _subtensor(node, x, *indices):
    if any(isinstance(i, np.ndarray) and i.shape[-1] > 1 for i in indices):
        # A discrete unknown picks an element: each point has its own indices.
        x, *indices = _along_points([x, *indices])
        return x[(*indices, np.arange(x.shape[-1]))]
    return run(node, [x, *map(_fixed, indices)])[0]


def _inc_subtensor(node, x, y, *indices):
    x, y = _along_points([x, y])
    return run(node, [np.array(x), y, *map(_fixed, indices)])[0]


def _join(node, *arguments):
    if hasattr(node.op, "axis"):
        axis, parts = node.op.axis, arguments
    else:
        axis, parts = int(_fixed(arguments[0])), arguments[1:]
    return np.concatenate(_along_points(parts), axis % (parts[0].ndim - 1))


def _shape_only(rng, size, *parameters):
    """Stand in for a random variable, which `pm.logp` may leave in a graph for its shape."""
    shape = np.broadcast_shapes(*(x.shape[:-1] for x in parameters))
    return np.full((*(shape if size is None else _fixed(size)), 1), np.nan)


def _assert(node, x, *conditions):
    return (
        x
        if all(map(np.all, conditions))
        else np.where(np.all(_along_points(conditions), 0), x, np.nan)
    )


_RULES = {
    "AdvancedIncSubtensor": _inc_subtensor,
    "AdvancedIncSubtensor1": _inc_subtensor,
    "AdvancedSubtensor": _subtensor,
    "AdvancedSubtensor1": _subtensor,
    "All": _reduction(np.all),
    "Alloc": lambda node, x, *shape: np.broadcast_to(x, (*(int(n[0]) for n in shape), x.shape[-1])),
    "AllocEmpty": lambda node, *shape: np.zeros([*(int(n[0]) for n in shape), 1], node.op.dtype),
    "Any": _reduction(np.any),
    "ARange": lambda node, *limits: np.arange(*map(_fixed, limits))[:, None],
    "CheckAndRaise": _assert,
    "CumOp": lambda node, x: np.cumsum(x, (node.op.axis or 0) % (x.ndim - 1)),
    "DimShuffle": _dimshuffle,
    "Dot": _dot,
    "Elemwise": _elemwise,
    "IncSubtensor": _inc_subtensor,
    "Join": _join,
    "MakeVector": lambda node, *elements: np.stack(_along_points(elements)),
    "Max": _reduction(np.max),
    "Prod": _reduction(np.prod),
    "Repeat": lambda node, x, repeats: np.repeat(x, _fixed(repeats), node.op.axis),
    "Reshape": lambda node, x, shape: x.reshape(*_fixed(shape), x.shape[-1]),
    "ScalarFromTensor": lambda node, x: x,
    "Shape": lambda node, x: np.array(x.shape[:-1], int)[:, None],
    "Shape_i": lambda node, x: np.array([x.shape[node.op.i]]),
    "Softmax": _reduction(special.softmax),
    "SpecifyShape": lambda node, x, *shape: x,
    "Subtensor": _subtensor,
    "Sum": _reduction(np.sum),
    "TensorFromScalar": lambda node, x: x,
    "ViewOp": lambda node, x: x,
}

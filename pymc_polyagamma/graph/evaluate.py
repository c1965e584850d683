"""Evaluate PyTensor graphs with NumPy, which for a few calls is far quicker than compiling them.

All floating-point work is done in float64, whatever the graph declares.
"""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
import scipy.special
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.math import Dot
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.random.type import RandomType
from scipy.sparse import issparse

from pymc_polyagamma.compat import join_parts
from pymc_polyagamma.core.arrays import row_slices
from pymc_polyagamma.graph import drawing, traversal


def evaluate(outputs: Any, givens: Mapping[Variable, Any] | None = None) -> Any:
    """Compute `outputs`, a variable or a sequence of them, without compiling.

    `givens` maps variables, at any depth of the graph, to arrays. Shared variables that it omits
    have their current value. The results may be views of the model's data: never write to them.
    """
    if isinstance(outputs, Variable):
        return evaluate([outputs], givens)[0]
    givens = givens or {}
    order = {x: _operands(x) for x in traversal.postorder(outputs, _operands, known=givens)}
    last_use = {x: variable for variable, operands in order.items() for x in operands}
    wanted = set(outputs)
    results: dict[Variable, Any] = {}

    def result(variable: Variable) -> Any:
        if variable in givens:
            given = givens[variable]
            is_dense = hasattr(variable.type, "ndim") and not issparse(given)
            return np.asarray(given) if is_dense else given
        if variable in results:
            return results[variable]
        return np.broadcast_to(0.0, variable.type.shape)  # Only its shape is asked for.

    with np.errstate(all="ignore"):
        for variable, operands in order.items():
            if variable.owner is None:
                results[variable] = _leaf(variable)
                continue
            if variable not in results:  # It may have come with another output of its node.
                found = run(variable.owner, [result(x) for x in variable.owner.inputs])
                results.update(zip(variable.owner.outputs, found, strict=True))
            for x in operands:
                if last_use[x] is variable and x not in wanted:
                    results.pop(x, None)
    return [result(output) for output in outputs]


def reads_only_shape(variable: Variable) -> bool:
    """Tell whether `variable` takes nothing from its first input but the shape."""
    return traversal.op_name(variable) in ("Shape", "Shape_i", "Second")


def run(node: Apply, arguments: Sequence[Any]) -> list[Any]:
    """Apply one node's operation to arrays."""
    if function := _FUNCTIONS.get(type(node.op).__name__):
        return [function(node, *arguments)]
    if isinstance(getattr(node.op, "core_op", node.op), Dot):
        return [_matmul(*arguments)]
    if isinstance(node.op, RandomVariable):
        return [arguments[0], drawing.draw(node.op, *arguments).astype(node.op.dtype, copy=False)]
    if isinstance(node.op, Blockwise):
        return _blockwise(node, arguments)
    if isinstance(node.op, OpFromGraph):
        givens = dict(zip(node.op.inner_inputs, arguments, strict=True))
        return evaluate(node.op.inner_outputs, givens)
    return _perform(node, arguments)


def _operands(variable: Variable) -> Sequence[Variable]:
    inputs = traversal.inputs_of(variable)
    if reads_only_shape(variable) and None not in inputs[0].type.shape:
        return inputs[1:]
    return inputs


def _leaf(variable: Variable) -> Any:
    if isinstance(variable.type, RandomType):
        return np.random.default_rng(0)  # Never the model's own generator, which would advance.
    if isinstance(variable, Constant):
        return variable.data
    if isinstance(variable, SharedVariable):
        return variable.get_value(borrow=True)
    raise ValueError(f"No value was given for {variable}.")


def _perform(node: Apply, arguments: Sequence[Any]) -> list[Any]:
    storage: list[list[Any]] = [[None] for _ in node.outputs]
    if type(node.op).__name__ == "Scan":  # Its loop exists only as a thunk.
        cells = dict(zip(node.inputs, ([x] for x in arguments), strict=True))
        cells |= dict(zip(node.outputs, storage, strict=True))
        node.op.make_thunk(node, cells, {x: [True] for x in cells}, [], impl="py")()
    else:
        node.op.perform(node, list(arguments), storage)
    return [cell[0] for cell in storage]


def _matmul(left: Any, right: Any) -> Any:
    if issparse(left) or issparse(right) or left.ndim != 2 or right.ndim > 2:
        return left @ right
    if right.dtype.kind == "f":
        right = right.astype(float, copy=False)
    if left.dtype == right.dtype or not len(left):
        return left @ right
    # In pieces, because NumPy would first convert a whole design matrix to the common dtype.
    return np.concatenate([left[rows] @ right for rows in row_slices(left)])


def _blockwise(node: Apply, arguments: Sequence[Any]) -> list[Any]:
    core = node.op._create_dummy_core_node(node.inputs)
    arguments = [x.astype(float) if x.dtype.kind == "f" else x for x in map(np.asarray, arguments)]
    batch_ndim = node.op.batch_ndim(node)
    batch = np.broadcast_shapes(*(x.shape[:batch_ndim] for x in arguments))
    is_solver = getattr(core.op, "b_ndim", None) == 1
    if is_solver and batch and set(arguments[0].shape[:-2]) == {1}:  # One matrix, many vectors.
        matrix, vectors = (x.reshape(-1, x.shape[-1]) for x in arguments)
        solver = traversal.matrix_solver(core.op).make_node(pt.dmatrix(), pt.dmatrix())
        return [_perform(solver, [matrix, vectors.T])[0].T.reshape(*batch, -1)]
    arguments = [np.broadcast_to(x, batch + x.shape[batch_ndim:]) for x in arguments]
    results = [run(core, [np.array(x[i]) for x in arguments]) for i in np.ndindex(batch)]
    return [np.reshape(parts, batch + np.shape(parts[0])) for parts in zip(*results, strict=True)]


def _working_dtype(variable: Variable) -> np.dtype:
    dtype = np.dtype(variable.type.dtype)
    return np.dtype(float) if dtype.kind == "f" else dtype


def _elemwise(node: Apply, *arguments: Any) -> np.ndarray:
    dtype = _working_dtype(node.outputs[0])
    if dtype.kind == "f":
        arguments = tuple(np.asarray(x, dtype) for x in arguments)
    return np.asarray(scalar_function(node.op.scalar_op)(*arguments)).astype(dtype, copy=False)


def scalar_function(op: Any) -> Callable[..., Any]:
    """Return the NumPy function that applies a scalar operation to each element."""
    if function := _SCALAR_FUNCTIONS.get(type(op)):
        return function
    if specification := getattr(op, "nfunc_spec", None):
        module, _, name = specification[0].rpartition(".")
        return getattr(scipy.special if module == "scipy.special" else np, name)
    return np.vectorize(op.impl, otypes=[float])


def _join(node: Apply, *arguments: Any) -> np.ndarray:
    first = join_parts(node).start
    return np.concatenate(arguments[first:], axis=int(arguments[0]) if first else node.op.axis)


def _make_vector(node: Apply, *elements: Any) -> np.ndarray:
    # The dtype is the elements' own, so that element numbers pass through exactly.
    return np.array(elements, None if elements else node.outputs[0].type.dtype)


def _sum(node: Apply, array: Any) -> np.ndarray:
    axes = node.op.axis if np.ndim(array) else None  # PyMC's CAR sums a scalar along axis 0.
    return np.asarray(np.sum(array, axes, _working_dtype(node.outputs[0])))


def _unchanged(node: Apply, array: Any) -> Any:
    return array


def _dimshuffle(node: Apply, array: Any) -> Any:
    if issparse(array):
        return array.T if node.op.shuffle[0] else array
    return _perform(node, [np.asarray(array)])[0]


def _check(node: Apply, value: Any, *conditions: Any) -> Any:
    if all(np.all(condition) for condition in conditions):
        return value
    if getattr(node.op, "can_be_replaced_by_ninf", False):
        return np.full(np.shape(value), -np.inf)
    raise node.op.exc_type(node.op.msg)


def _clip(x: Any, low: Any, high: Any) -> np.ndarray:
    """Unlike NumPy's, it tries the lower bound first, and ignores a bound that is NaN."""
    return np.where(x < low, low, np.where(x > high, high, x))


def _log1mexp(x: Any) -> np.ndarray:
    return np.where(x < -np.log(2), np.log1p(-np.exp(x)), np.log(-np.expm1(x)))


_SCALAR_FUNCTIONS: dict[type, Any] = {
    ps.Add: lambda *terms: functools.reduce(np.add, terms),
    ps.Mul: lambda *factors: functools.reduce(np.multiply, factors),
    ps.Cast: lambda x: x,
    ps.Identity: lambda x: x,
    ps.Second: lambda like, x: np.broadcast_to(x, np.broadcast(like, x).shape),
    ps.Clip: _clip,
    ps.Log1mexp: _log1mexp,
    ps.Softplus: lambda x: np.logaddexp(0, x),
}

# By name, because some of these classes exist in only one version of PyTensor.
_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "Alloc": lambda node, value, *shape: np.broadcast_to(value, tuple(map(int, shape))),
    "AllocEmpty": lambda node, *shape: np.zeros(shape, _working_dtype(node.outputs[0])),
    "Assert": _check,
    "CheckAndRaise": _check,
    "CheckParameterValue": _check,
    "DimShuffle": _dimshuffle,
    "Elemwise": _elemwise,
    "Join": _join,
    "MakeVector": _make_vector,
    "Sum": _sum,
    "TensorFromXTensor": _unchanged,
    "XTensorFromTensor": _unchanged,
}

"""Which one element of a vector each element of a tensor depends on."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from pytensor.graph.basic import Variable
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.basic import ScalarFromTensor
from pytensor.tensor.blockwise import Blockwise
from scipy.sparse import issparse

from pymc_polyagamma.core.arrays import Indices
from pymc_polyagamma.core.record import NO_OWNER
from pymc_polyagamma.graph import evaluate, movement
from pymc_polyagamma.graph.dependence import Dependence
from pymc_polyagamma.graph.scalar_formulas import reduction_name
from pymc_polyagamma.graph.traversal import core_op_of, inputs_of, op_of, postorder, scalar_op_of

SEVERAL = -2


def owners(tensors: Sequence[Variable], vector: Variable, dependence: Dependence) -> Indices:
    """Return which element of `vector` each element of the tensors depends on, end to end."""
    found = {vector: movement.element_numbers(dependence.shape(vector))}

    def operands(variable: Variable) -> Sequence[Variable]:
        if vector not in dependence.parents(variable):
            return []
        # The caller must see to a check's conditions.
        if isinstance(op_of(variable), CheckAndRaise | ScalarFromTensor):
            return inputs_of(variable)[:1]
        if (index := movement.varying_index(variable, dependence)) is not None:
            return [] if vector in dependence.parents(inputs_of(variable)[0]) else [index]
        is_followed = scalar_op_of(variable) is not None or isinstance(op_of(variable), Blockwise)
        is_followed = is_followed or _reduces(variable) or _picks(variable, dependence)
        return movement.data_inputs(variable, dependence) or list(inputs_of(variable)) * is_followed

    for variable in postorder(tensors, operands, known=found):
        parts = [found[x] for x in operands(variable)]
        if not parts:
            owner = SEVERAL if vector in dependence.parents(variable) else NO_OWNER
            found[variable] = np.broadcast_to(owner, dependence.shape(variable))
        else:
            found[variable] = _combined(variable, parts, dependence)
    return np.concatenate([np.zeros(0, np.int64), *(np.ravel(found[x]) for x in tensors)])


def _combined(variable: Variable, parts: Sequence[np.ndarray], dependence: Dependence) -> Any:
    if movement.data_inputs(variable, dependence):
        return movement.move(variable, parts, dependence)
    if (index := movement.varying_index(variable, dependence)) is not None:
        return parts[0].ravel()[movement.index_elements(variable, index, dependence)]
    if _picks(variable, dependence):
        return _picked(variable, parts, dependence)
    shape = dependence.shape(variable)
    if _reduces(variable):
        common = _common(parts[0], op_of(variable).axis)
        return common.reshape(shape) if len(shape) < common.ndim else np.broadcast_to(common, shape)
    if isinstance(op_of(variable), Blockwise):  # It mixes the elements of each matrix in a stack.
        stack = op_of(variable).batch_ndim(variable.owner)
        last = (1,) * (len(shape) - stack)
        cores = [_common(x, tuple(range(stack, x.ndim))) for x in parts]
        parts = [x.reshape(x.shape[:stack] + last) for x in cores]
    return np.broadcast_to(_common(np.stack(np.broadcast_arrays(*parts)), 0)[0], shape)


def _reduces(variable: Variable) -> bool:
    return bool(reduction_name(variable)) or type(op_of(variable)).__name__.endswith("Softmax")


def _picks(variable: Variable, dependence: Dependence) -> bool:
    """Tell a product with a matrix that is nearly all zeros, such as one of dummy variables."""
    if type(core_op_of(variable)).__name__ not in ("Dot", "StructuredDot"):
        return False
    fixed = [dependence.number(x) for x in inputs_of(variable) if dependence.is_constant(x)]
    return any((x.nnz if issparse(x) else np.count_nonzero(x)) <= max(x.shape) for x in fixed)


def _picked(product: Variable, parts: Sequence[np.ndarray], dependence: Dependence) -> np.ndarray:
    """Count the owned terms in each element of a product. If there is one, add up their owners."""

    def total(function: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        factors = [
            1.0 * (dependence.number(x) != 0) if dependence.is_constant(x) else 1.0 * function(own)
            for x, own in zip(inputs_of(product), parts, strict=True)
        ]
        return np.asarray(evaluate.run(product.owner, factors)[0]).astype(np.int64)

    terms, owner = total(lambda x: (x >= 0) + 2 * (x == SEVERAL)), total(lambda x: x.clip(0))
    return np.select([terms == 0, terms == 1], [NO_OWNER, owner], SEVERAL)


def _common(owner: np.ndarray, axis: Any) -> np.ndarray:
    """Return the one owner along some axes, which are kept."""
    largest = owner.max(axis=axis, keepdims=True, initial=NO_OWNER)
    agree = (owner == largest) | (owner == NO_OWNER)
    return np.where(agree.all(axis=axis, keepdims=True), largest, SEVERAL)

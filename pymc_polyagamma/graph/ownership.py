"""Which one element of a vector each element of a tensor depends on."""

from collections.abc import Sequence

import numpy as np
from pytensor.graph.basic import Variable
from pytensor.raise_op import CheckAndRaise

from pymc_polyagamma.core.arrays import Indices
from pymc_polyagamma.core.record import NO_OWNER
from pymc_polyagamma.graph.dependence import Dependence
from pymc_polyagamma.graph.movement import data_inputs, element_numbers, move
from pymc_polyagamma.graph.traversal import inputs_of, op_of, postorder, scalar_op_of

SEVERAL = -2


def owners(tensors: Sequence[Variable], vector: Variable, dependence: Dependence) -> Indices:
    """Return which element of `vector` each element of the tensors depends on, end to end."""
    found = {vector: element_numbers(dependence.shape(vector))}

    def operands(variable: Variable) -> Sequence[Variable]:
        if vector not in dependence.parents(variable):
            return []
        if isinstance(op_of(variable), CheckAndRaise):  # The caller must see to the conditions.
            return inputs_of(variable)[:1]
        is_elementwise = scalar_op_of(variable) is not None
        return data_inputs(variable, dependence) or (inputs_of(variable) if is_elementwise else [])

    for variable in postorder(tensors, operands, known=found):
        parts = [found[x] for x in operands(variable)]
        if not parts:
            owner = SEVERAL if vector in dependence.parents(variable) else NO_OWNER
            found[variable] = np.broadcast_to(owner, dependence.shape(variable))
        elif data_inputs(variable, dependence):
            found[variable] = move(variable, parts, dependence)
        else:
            stack = np.stack(np.broadcast_arrays(*parts))
            largest = stack.max(axis=0)
            agree = ((stack == largest) | (stack == NO_OWNER)) & (stack != SEVERAL)
            found[variable] = np.where(agree.all(axis=0), largest, SEVERAL)
    return np.concatenate([np.zeros(0, np.int64), *(np.ravel(found[x]) for x in tensors)])

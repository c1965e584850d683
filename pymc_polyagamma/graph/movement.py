"""Operations that only move elements about: indexing, reshaping, joining and broadcasting.

Running such an operation on arrays of element numbers tells where each of its elements came from,
so none of them needs a rule of its own.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pytensor.scalar as ps
from pytensor.compile.ops import ViewOp
from pytensor.graph.basic import Apply, Variable

from pymc_polyagamma.compat import join_parts
from pymc_polyagamma.graph.dependence import Dependence
from pymc_polyagamma.graph.evaluate import reads_only_shape, run
from pymc_polyagamma.graph.traversal import op_of, scalar_op_of

Shape = tuple[int, ...]

INDEXING = ("AdvancedSubtensor", "AdvancedSubtensor1", "Subtensor")
_SETTERS = ("AdvancedIncSubtensor", "AdvancedIncSubtensor1", "IncSubtensor")
_COPIES = ("DeepCopyOp", "SpecifyShape", "TensorFromXTensor", "XTensorFromTensor")
_OF_FIRST_INPUT = (
    *("AdvancedSubtensor", "AdvancedSubtensor1", "Alloc", "Assert", "CheckAndRaise", "DimShuffle"),
    *("ExtractDiag", "JoinDims", "Repeat", "Reshape", "Split", "SplitDims", "Subtensor"),
)
_DATA_INPUTS: dict[str, Callable[[Apply], Sequence[int]]] = {
    **dict.fromkeys(_OF_FIRST_INPUT, lambda node: [0]),
    **dict.fromkeys(_SETTERS, lambda node: [0, 1] if node.op.set_instead_of_inc else []),
    "Join": join_parts,
    "MakeVector": lambda node: range(len(node.inputs)),
}


def is_copy(variable: Variable) -> bool:
    """Tell whether a tensor equals its first input."""
    op, scalar_op = op_of(variable), scalar_op_of(variable)
    if isinstance(scalar_op, ps.Cast):
        return variable.type.dtype.startswith("float")
    is_view = isinstance(op, ViewOp) or type(op).__name__ in _COPIES
    return is_view or isinstance(scalar_op, ps.Identity)


def is_increment(variable: Variable) -> bool:
    op = op_of(variable)
    return type(op).__name__ in _SETTERS and not op.set_instead_of_inc


def data_positions(variable: Variable, dependence: Dependence) -> Sequence[int]:
    """Return which inputs a tensor takes its elements from, if that is fixed and all it does."""
    if variable.owner is None or not dependence.has_fixed_shapes(variable):
        return []
    if is_copy(variable):
        return [0]
    node, scalar_op = variable.owner, scalar_op_of(variable)
    if isinstance(scalar_op, ps.Second):
        return [1]
    if isinstance(scalar_op, ps.Switch):
        positions: Sequence[int] = [1, 2]
    else:
        positions = _DATA_INPUTS.get(type(node.op).__name__, lambda node: [])(node)
    others = (x for position, x in enumerate(node.inputs) if position not in positions)
    return positions if positions and all(map(dependence.is_constant, others)) else []


def data_inputs(variable: Variable, dependence: Dependence) -> list[Variable]:
    return [variable.owner.inputs[i] for i in data_positions(variable, dependence)]


def move(variable: Variable, arrays: Sequence[np.ndarray], dependence: Dependence) -> np.ndarray:
    """Do to `arrays` what `variable` does to its data inputs."""
    if is_copy(variable):
        return arrays[0]
    node = variable.owner
    if reads_only_shape(variable):
        return np.broadcast_arrays(np.broadcast_to(0, dependence.shape(node.inputs[0])), *arrays)[1]
    data = dict(zip(data_positions(variable, dependence), arrays, strict=True))
    arguments = [data[i] if i in data else dependence.number(x) for i, x in enumerate(node.inputs)]
    return np.asarray(run(node, arguments)[variable.index], dtype=np.result_type(*arrays))


def varying_index(variable: Variable, dependence: Dependence) -> Variable | None:
    """Return the index of ``table[index]``, if it is the only one that depends on a variable."""
    if type(op_of(variable)).__name__ not in INDEXING or not dependence.has_fixed_shapes(variable):
        return None
    indices = {x for x in variable.owner.inputs[1:] if not dependence.is_constant(x)}
    return indices.pop() if len(indices) == 1 else None


def picked(variable: Variable, index: Any, dependence: Dependence) -> np.ndarray:
    """Return the numbers of the elements that such a tensor takes, if its index were this."""
    table, *indices = variable.owner.inputs
    arguments = [dependence.number(x) if dependence.is_constant(x) else index for x in indices]
    numbers = element_numbers(dependence.shape(table))
    return np.asarray(run(variable.owner, [numbers, *arguments])[0])


def index_elements(variable: Variable, index: Variable, dependence: Dependence) -> np.ndarray:
    """Return the element of its index that each element of such a tensor follows, bit by bit."""
    numbers = element_numbers(np.shape(dependence.number(index)))
    base = picked(variable, 0 * numbers, dependence)
    bits = range((numbers.size - 1).bit_length())
    return sum(
        ((picked(variable, numbers >> k & 1, dependence) != base) << k for k in bits), 0 * base
    )


def element_numbers(shape: Shape, start: int = 0) -> np.ndarray:
    return np.arange(start, start + math.prod(shape)).reshape(shape)


def sources(variable: Variable, shapes: Sequence[Shape], dependence: Dependence) -> np.ndarray:
    """Return the place of each element in the data inputs, flattened and laid end to end."""
    starts = np.cumsum([0, *map(math.prod, shapes)])
    numbers = [element_numbers(shape, start) for shape, start in zip(shapes, starts, strict=False)]
    return move(variable, numbers, dependence)

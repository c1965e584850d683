"""PyMC's checks of parameters, which make a whole density minus infinity if one element fails."""

import functools
from collections.abc import Sequence

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Variable
from pytensor.raise_op import CheckAndRaise

from pymc_polyagamma.graph.dependence import Dependence
from pymc_polyagamma.graph.movement import data_inputs
from pymc_polyagamma.graph.traversal import (
    copy_node,
    inputs_of,
    op_of,
    postorder,
    rebuild,
    scalar_op_of,
)

_GLUE = ("All", "DimShuffle", "Join", "MakeVector", "ScalarFromTensor")


def conditions(check: Variable, dependence: Dependence) -> list[Variable]:
    """List the tensors that a check wants to be true in every element."""

    def parts(x: Variable) -> Sequence[Variable]:
        is_glue = type(op_of(x)).__name__ in _GLUE
        is_glue |= isinstance(scalar_op_of(x), ps.Cast) and inputs_of(x)[0].type.dtype == "bool"
        return (data_inputs(x, dependence) or inputs_of(x)) if is_glue else ()

    return [x for x in postorder(inputs_of(check)[1:], parts) if not parts(x)]


def row_conditions(condition: Variable, whole: tuple[int, ...], dependence: Dependence) -> int:
    """Return how many last axes a condition has beyond those that broadcast to `whole`, or −1."""
    shape = dependence.shape(condition)
    for extra in (0, 1):
        own = shape[: len(shape) - extra]
        pairs = zip(own[::-1], whole[::-1], strict=False)
        if len(own) <= len(whole) and all(a in (1, b) for a, b in pairs):
            return extra
    return -1


def checked_by_row(density: Variable, latent: Variable, dependence: Dependence) -> Variable | None:
    """Let a condition on `latent` fail in its own row alone, so that the other state survives.

    The total is as it was. Returns None if some such condition belongs to no row.
    """
    dependence.learn_shapes([density])
    strays: list[Variable] = []

    def copy(node: Apply, inputs: Sequence[Variable]) -> list[Variable]:
        if not isinstance(node.op, CheckAndRaise):
            return copy_node(node, inputs)
        result, shared = inputs[0], []
        for old in conditions(node.outputs[0], dependence):
            new, extra = (
                copies[old],
                row_conditions(old, dependence.shape(node.inputs[0]), dependence),
            )
            if latent not in dependence.parents(old):
                shared.append(pt.all(new))
            elif extra < 0 or not getattr(node.op, "can_be_replaced_by_ninf", False):
                strays.append(old)
            else:
                result = pt.switch(pt.all(new, axis=-1) if extra else new, result, -np.inf)
        return [functools.reduce(node.op, shared, result)]

    copies = {x: x for x in postorder([density]) if latent not in dependence.parents(x)}
    [result] = rebuild([density], copies, copy)
    return None if strays else result

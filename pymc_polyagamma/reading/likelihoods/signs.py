"""Prove from its form that a tensor is never negative."""

from collections.abc import Sequence

import numpy as np
import pytensor.scalar as ps
from pytensor.graph.basic import Variable

from pymc_polyagamma.graph.dependence import Dependence
from pymc_polyagamma.graph.movement import data_inputs
from pymc_polyagamma.graph.traversal import inputs_of, op_of, postorder, scalar_op_of

_NEVER_NEGATIVE = (ps.Exp, ps.Exp2, ps.Sigmoid, ps.Softplus, ps.Sqr, ps.Abs)
_KEEP_THE_SIGN = (ps.Add, ps.Mul, ps.TrueDiv, ps.Reciprocal, ps.Sqrt)


def is_never_negative(tensor: Variable, dependence: Dependence) -> bool:
    def operands(x: Variable) -> Sequence[Variable]:
        if dependence.is_constant(x):
            return ()
        if isinstance(scalar_op_of(x), _KEEP_THE_SIGN) or type(op_of(x)).__name__ == "Sum":
            return inputs_of(x)
        if isinstance(scalar_op_of(x), ps.Pow):
            return inputs_of(x)[:1]
        return data_inputs(x, dependence)

    return all(
        np.all(dependence.number(x) >= 0)
        if dependence.is_constant(x)
        else isinstance(scalar_op_of(x), _NEVER_NEGATIVE)
        for x in postorder([tensor], operands)
        if not operands(x)
    )

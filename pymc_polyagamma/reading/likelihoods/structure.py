"""Where a log density's formula ends, and its inputs begin.

A tensor *bends* if it is not linear in something that has an element for each row. Those that do
not, such as a linear predictor or a function of a few scales, are a formula's inputs.
"""

from collections.abc import Sequence

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_polyagamma.graph.dependence import Dependence, Variables
from pymc_polyagamma.graph.movement import data_inputs
from pymc_polyagamma.graph.traversal import core_op_of, inputs_of, postorder, scalar_op_of
from pymc_polyagamma.reading.affine.operations import affine_inputs, rule_for
from pymc_polyagamma.reading.likelihoods.links import Links

LONGEST_AXIS = 64
_PRODUCTS = ("Dot", "StructuredDot", "Solve", "SolveTriangular", "Cholesky", "CholeskySolve")
_FEW_SCALARS, _FEW_LEVELS = 4, 128
NOT_A_NUMBER = 2  # The kind of a NaN. That of an infinity is its sign, and any other's is 0.


class Structure:
    """What the translations of one density share. `unchecked` is left of its parameters' checks."""

    def __init__(self, dependence: Dependence, rows: int, gaussian: Variables) -> None:
        self._gaussian = gaussian
        self.dependence, self.links, self._rows = dependence, Links(dependence), rows
        self.unchecked: dict[Variable, np.ndarray] = {}
        self._bends: dict[Variable, bool] = {}
        self._parts: dict[Variable, tuple[Variable, Variable]] = {}

    def bend(self, tensors: Sequence[Variable]) -> None:
        """Keep some tensors in the formula, however few elements they have."""
        self._bends |= dict.fromkeys(tensors, True)

    def bends(self, tensor: Variable) -> bool:
        for x in postorder([tensor], self._varying_inputs, known=self._bends):
            self._bends[x] = self._is_bent(x)
        return self._bends[tensor]

    def _varying_inputs(self, tensor: Variable) -> list[Variable]:
        if not self.dependence.parents(tensor) or type(core_op_of(tensor)).__name__ in _PRODUCTS:
            return []
        inputs = data_inputs(tensor, self.dependence) or inputs_of(tensor)
        return [x for x in inputs if self.dependence.parents(x)]

    def _is_bent(self, tensor: Variable) -> bool:
        inputs = self._varying_inputs(tensor)
        if not inputs or any(self._bends[x] for x in inputs):
            return bool(inputs)
        rule = rule_for(tensor, self.dependence)
        curved = inputs if rule is None else [x for x in rule.modifiers if x in inputs]
        is_indexing = rule is not None and scalar_op_of(tensor) is None
        wide = [x for x in curved if self.dependence.size(x) >= self._rows and not is_indexing]
        return bool(wide) and not self._has_few_values(tensor)

    def _has_few_values(self, tensor: Variable) -> bool:
        """Tell a function of scalars and counts, such as log Γ(y + α), which few values cover."""
        dependence, parents = self.dependence, self.dependence.parents(tensor)
        if parents & self._gaussian or sum(map(dependence.size, parents)) > _FEW_SCALARS:
            return False
        for x in postorder([tensor], self._elementwise_inputs):
            if dependence.is_constant(x):
                levels = len(np.unique(dependence.number(x)))
                if levels > min(_FEW_LEVELS, max(1, self._rows / 4)):
                    return False
            elif x.owner and not self._elementwise_inputs(x):
                return False
        return self._rows > _FEW_SCALARS

    def _elementwise_inputs(self, x: Variable) -> Sequence[Variable]:
        if self.dependence.is_constant(x):
            return ()
        return data_inputs(x, self.dependence) or (inputs_of(x) if scalar_op_of(x) else ())

    def may_have_coefficients(self, tensor: Variable) -> bool:
        """Not so y + exp(b): as a predictor, it would drag the coefficients along as b grows."""
        terms = postorder([tensor], lambda x: affine_inputs(x, self.dependence))
        return not self._gaussian.isdisjoint(terms)

    def is_short_parameter(self, tensor: Variable) -> bool:
        """Tell a tensor such as the cutpoints, which seems to bend only where the rows are few."""
        dependence = self.dependence
        is_short = dependence.has_fixed_shapes(tensor) and dependence.size(tensor) <= LONGEST_AXIS
        return is_short and not dependence.parents(tensor) & self._gaussian

    def finite_parts(self, tensor: Variable) -> tuple[Variable, Variable]:
        """Write a tensor as two that are finite: its finite elements, and the kind of each."""
        if tensor not in self._parts:
            sign = 1.0 * pt.eq(tensor, np.inf) - pt.eq(tensor, -np.inf)
            kind = sign + NOT_A_NUMBER * pt.isnan(tensor)
            self._parts[tensor] = pt.switch(kind, 0.0, tensor), kind
        return self._parts[tensor]

    def has_whole_data(self, density: Variable) -> bool:
        """Tell whether whole numbers that vary, as outcomes do, enter above the inputs."""

        def operands(x: Variable) -> list[Variable]:
            own = list(inputs_of(x)) if self.bends(x) else []
            if isinstance(scalar_op_of(x), ps.Add | ps.Sub):  # As in y·η − exp(η).
                own += [z for y in own if isinstance(scalar_op_of(y), ps.Mul) for z in inputs_of(y)]
            return own

        data = filter(self.dependence.is_constant, postorder([density], operands))
        return any(are_counts(self.dependence.number(x)) for x in data if hasattr(x.type, "ndim"))


def are_counts(numbers: np.ndarray) -> bool:
    """Tell whether some numbers are whole, and not all the same."""
    numbers = np.asarray(numbers, float)
    is_varied = numbers.size > 1 and np.isfinite(numbers).all() and np.ptp(numbers) > 0
    return bool(is_varied and not (numbers % 1).any())

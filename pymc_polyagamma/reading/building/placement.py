"""Where each value variable lies in the state."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np
from pymc.distributions.transforms import CholeskyCovPacked
from pytensor.graph.basic import Variable as Tensor

from pymc_polyagamma.core.arrays import Indices, Vector
from pymc_polyagamma.core.state import Chart, Integers, LengthsAndAngles, Variable
from pymc_polyagamma.graph.traversal import op_of, postorder
from pymc_polyagamma.reading.affine.cumulation import find_sums
from pymc_polyagamma.reading.affine.operations import Linearizer
from pymc_polyagamma.reading.factors import ModelGraph
from pymc_polyagamma.reading.likelihoods.summing_out import is_binary

_ROOT_SHAPES = [(k * (k + 1) // 2,) for k in range(2, 21)]  # Their chart costs k⁴.


class Layout:
    """Places the `updated` variables first, in order, and any other when it is first asked for.

    If it `is_plain`, the state is linear in PyMC's own coordinates.
    """

    def __init__(
        self, graph: ModelGraph, updated: Iterable[Tensor], is_plain: bool, theta: Iterable[Tensor]
    ) -> None:
        self._graph, self._point = graph, graph.dependence.point
        graph.dependence.charts.clear()
        self._size, self.angles = 0, np.zeros(0, np.int64)
        self.variables: dict[Tensor, Variable] = {}
        for value in updated:
            variable, transform = self._place(value, updated=True), graph.priors[value].transform
            is_root = type(transform) is CholeskyCovPacked and variable.shape in _ROOT_SHAPES
            if is_root and not is_plain:
                self._chart(value, chart := LengthsAndAngles(*variable.shape))
                own = np.r_[variable.span][~chart.is_diagonal]
                self.angles = np.append(self.angles, own if len(own) > 1 else own[:0])
        for value in (x for x in theta if x.dtype[0] != "f" and not is_binary(graph.priors[x])):
            self._chart(value, Integers(graph.dependence.ranges[graph.priors[value].point].low))

    def _chart(self, value: Tensor, chart: Chart) -> None:
        self._graph.dependence.charts[value] = chart
        self.variables[value] = replace(self.variables[value], chart=chart)

    def indices(self, values: Iterable[Tensor]) -> Indices:
        spans = [self._place(value, updated=False).span for value in values]
        return np.concatenate([np.zeros(0, np.int64), *(np.r_[span] for span in spans)])

    def state(self, point: Mapping[Tensor, np.ndarray]) -> Vector:
        state = np.zeros(self._size)
        for value, variable in self.variables.items():
            variable.write(state, point[value])
        return state

    def span(self, coefficients: Sequence[Tensor]) -> slice:
        """Return where some variables lie that were placed side by side."""
        first = self.variables[coefficients[0]].start if coefficients else 0
        return slice(first, first + len(self.indices(coefficients)))

    def linearizer(self, coefficients: Sequence[Tensor], affine: Sequence[Tensor]) -> Linearizer:
        """Choose the coordinates of one block that suit its `affine` tensors, and write in them."""
        dependence, first = self._graph.dependence, self.span(coefficients).start
        starts = {value: self.variables[value].start - first for value in coefficients}
        size = len(self.indices(coefficients))
        plain = Linearizer(dependence, starts, size)
        if not any(type(op_of(x)).__name__ == "CumOp" for x in postorder(affine)):
            return plain
        for total in plain.cumulative_sums(affine):
            steps, axis = total.owner.inputs[0], total.owner.op.axis
            for value in filter(self._may_be_summed, dependence.parents(steps) & starts.keys()):
                own = slice(starts[value], starts[value] + self._point[value].size)
                if sums := find_sums(plain.form(steps), axis, plain.effects, own):
                    self._chart(value, sums)
        return Linearizer(dependence, starts, size)

    def _may_be_summed(self, value: Tensor) -> bool:
        """With a scale for each step, as in a horseshoe, a step may be too small for the sum."""
        others = self._graph.parents(self._graph.priors[value]) - {value}
        has_one_each = any(self._point[x].size >= self._point[value].size for x in others)
        return not has_one_each and self.variables[value].chart is None

    def _place(self, value: Tensor, updated: bool) -> Variable:
        if value not in self.variables:
            start, prior = self._point[value], self._graph.priors[value]
            self.variables[value] = Variable(
                value.name,
                start.shape,
                value.type.dtype,
                self._size,
                updated,
                title=prior.name,
                keeps_indices=self._graph.dependence.shape(prior.point) == start.shape,
            )
            self._size += start.size
        return self.variables[value]

"""Where each value variable lies in the state."""

from collections.abc import Iterable, Mapping

import numpy as np
from pytensor.graph.basic import Variable as Tensor

from pymc_polyagamma.core.arrays import Indices, Vector
from pymc_polyagamma.core.state import Variable


class Layout:
    """Places the `updated` variables first, in order, and any other when it is first asked for."""

    def __init__(self, point: Mapping[Tensor, np.ndarray], updated: Iterable[Tensor]) -> None:
        self._point = point
        self._size = 0
        self.variables: dict[Tensor, Variable] = {}
        for value in updated:
            self._place(value, updated=True)

    def positions(self, values: Iterable[Tensor]) -> Indices:
        spans = [self._place(value, updated=False).span for value in values]
        return np.concatenate([np.zeros(0, np.int64), *(np.r_[span] for span in spans)])

    def state(self, point: Mapping[Tensor, np.ndarray]) -> Vector:
        return np.concatenate([np.ravel(point[value]) for value in self.variables], dtype=float)

    def _place(self, value: Tensor, updated: bool) -> Variable:
        if value not in self.variables:
            start = self._point[value]
            variable = Variable(value.name, start.shape, value.type.dtype, self._size, updated)
            self.variables[value] = variable
            self._size += start.size
        return self.variables[value]

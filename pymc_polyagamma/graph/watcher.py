"""Notice when a model's data has been replaced since it was read."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Variable
from pytensor.tensor.random.type import RandomType

from pymc_polyagamma.graph.traversal import postorder


class DataWatcher:
    """Remembers what the shared variables behind some tensors hold. False if there are none."""

    def __init__(self, tensors: Iterable[Variable]) -> None:
        self._seen = {
            variable: variable.container.storage[0]
            for variable in postorder(tensors)
            if isinstance(variable, SharedVariable) and not isinstance(variable.type, RandomType)
        }

    def __bool__(self) -> bool:
        return bool(self._seen)

    def changed(self) -> bool:
        """Tell whether any of them differs. It is quick, since `set_data` replaces the array."""
        for variable, seen in self._seen.items():
            current = variable.container.storage[0]
            if current is not seen:
                if not _equal(current, seen):
                    return True
                self._seen[variable] = current
        return False


def _equal(left: Any, right: Any) -> bool:
    if hasattr(left, "nnz"):
        return left.shape == right.shape and (left != right).nnz == 0
    return np.array_equal(left, right, equal_nan=True)

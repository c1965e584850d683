"""Notice when a model's data has changed since it was read."""

import hashlib
from collections.abc import Iterable
from typing import Any

import numpy as np
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Variable
from pytensor.tensor.random.type import RandomType
from scipy.sparse import issparse

from pymc_polyagamma.core.arrays import row_slices
from pymc_polyagamma.graph.traversal import postorder


class DataWatcher:
    """Remembers what the shared variables behind some tensors hold. False if there are none."""

    def __init__(self, tensors: Iterable[Variable]) -> None:
        self._read = {
            variable: variable.container.storage[0]
            for variable in postorder(tensors)
            if isinstance(variable, SharedVariable) and not isinstance(variable.type, RandomType)
        }
        self._digests = {variable: _digest(array) for variable, array in self._read.items()}
        self._compared = dict(self._read)

    def __bool__(self) -> bool:
        return bool(self._read)

    def changed(self, in_place: bool = False) -> bool:
        """Tell whether any of them differs.

        It is quick, since `set_data` replaces the array. `in_place` also looks for a write into
        an array, which takes a pass over the data.
        """
        for variable, read in self._read.items():
            current = variable.container.storage[0]
            if in_place or current is not self._compared[variable]:
                # A record may hold a view of the array that was read, so that must be intact too.
                arrays = [read] if current is read else [read, current]
                if any(_digest(array) != self._digests[variable] for array in arrays):
                    return True
                self._compared[variable] = current
        return False


def _digest(value: Any) -> bytes:
    digest = hashlib.sha256(repr(np.shape(value)).encode())
    parts = [value.data, value.indices, value.indptr] if issparse(value) else [value]
    for part in map(np.atleast_1d, parts):
        for rows in row_slices(part):  # So a large array in another order is not copied whole.
            digest.update(np.ascontiguousarray(part[rows]).data)
    return digest.digest()

import numpy as np
import pytensor
import pytest
from scipy import sparse

from pymc_polyagamma.graph import watcher
from pymc_polyagamma.graph.watcher import DataWatcher

X = np.arange(1.0, 13).reshape(4, 3)


@pytest.mark.parametrize("form", [np.array, np.asfortranarray, sparse.csr_matrix, np.bool_])
def test_a_write_in_place_is_noticed(form, monkeypatch):
    monkeypatch.setattr("pymc_polyagamma.core.arrays.ELEMENTS_AT_ONCE", 5)
    x = pytensor.shared(form(X))
    data = DataWatcher([x])
    array = x.get_value(borrow=True)
    x.set_value(array.copy())
    assert not data.changed(in_place=True)
    array[-1, -1] = 0  # What was read from the model may still be a view of it.
    assert data.changed(in_place=True)


def test_only_a_new_array_costs_a_pass_and_only_once(monkeypatch):
    x = pytensor.shared(np.array([1.0, np.nan]))
    data = DataWatcher([x])
    x.set_value(x.get_value())
    assert not data.changed()
    monkeypatch.delattr(watcher, "_digest")
    assert not data.changed()

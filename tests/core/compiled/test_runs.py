import numpy as np
import pytest

from pymc_polyagamma.core.compiled.runs import ELEMENTWISE, INNER, Runs


@pytest.mark.parametrize("fill", [0.0, 0.1, 0.6, 1.0])
@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.bounds
def test_a_product_equals_that_of_the_dense_matrix(fill, transposed):
    rng = np.random.default_rng(0)
    is_filled = rng.random((30, 20)) < fill
    if fill:
        is_filled[:, 3] = is_filled[25] = is_filled[np.arange(20), np.arange(20)] = True
    row, column = np.tile(np.nonzero(is_filled), 1 + (fill == 0.6))  # An entry may be repeated.
    value, factor = (row + column > 20).astype(int), rng.normal(size=len(row))
    values, dense = np.array([1.0, -2.5]), np.zeros(is_filled.shape)
    np.add.at(dense, (row, column), factor * values[value])
    runs, dense = Runs(row, column, value, factor), dense.T if transposed else dense
    source, target = rng.normal(size=dense.shape[1]), np.ones(len(dense))
    runs.add_product(source, values, target, transposed)
    np.testing.assert_allclose(target, 1 + dense @ source)
    assert fill != 0.1 or set(runs.kinds) == {0, 1, 2}


@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.bounds
def test_a_diagonal_may_have_a_value_for_each_entry(transposed):
    own, (factor, values, source) = np.arange(9), np.random.default_rng(0).normal(size=(3, 11))
    runs, target = Runs(own + 2, own, own + 1, factor[:9]), np.zeros(11)
    dense = np.diag(factor[:9] * values[1:10], k=2 if transposed else -2)
    runs.add_product(source, values, target, transposed)
    np.testing.assert_allclose(target, dense @ source)
    assert runs.kinds.tolist() == [ELEMENTWISE]


@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.bounds
def test_so_may_a_row(transposed):
    own, (factor, values, source) = np.arange(9), np.random.default_rng(0).normal(size=(3, 11))
    runs, target = Runs(0 * own + 3, own + 2, own + 1, factor[:9]), np.zeros(11)
    dense = np.zeros((11, 11))
    dense[3, 2:] = factor[:9] * values[1:10]
    runs.add_product(source, values, target, transposed)
    np.testing.assert_allclose(target, (dense.T if transposed else dense) @ source)
    assert runs.kinds.tolist() == [INNER]

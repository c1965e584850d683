import tracemalloc

import numpy as np
import pytest

from pymc_polyagamma.core.arrays import covariance_root
from pymc_polyagamma.core.record import Affine


@pytest.mark.parametrize(
    ("scale", "skew", "is_strict", "is_taken"),
    [
        (1, 4e-6, False, True),
        (1, 1e-4, False, False),
        (1, 5e-9, True, True),
        (1, 1e-7, True, False),
        (1e6, 5e-9, True, True),
        (1e-9, 0.1, True, False),
    ],
)
def test_how_nearly_symmetric_a_covariance_must_be(scale, skew, is_strict, is_taken):
    matrix = scale * np.array([[1, 0.5 + skew], [0.5, 1]])
    if is_taken:
        root = covariance_root("cov", matrix, 2, is_strict)
        np.testing.assert_allclose(root @ root.T, matrix, rtol=1e-5)
    else:
        with pytest.raises(ValueError, match="symmetric"):
            covariance_root("cov", matrix, 2, is_strict)


def test_a_product_does_not_copy_a_boolean_design_to_floats():
    design = np.arange(100_000)[:, None] % 100 >= np.arange(100)
    affine = Affine(np.zeros(len(design)), ((np.arange(100), design),))
    tracemalloc.start()
    try:
        product, (_, peak) = affine(np.ones(100)), tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    np.testing.assert_array_equal(product, design.sum(axis=1))
    assert peak < 2 * design.size

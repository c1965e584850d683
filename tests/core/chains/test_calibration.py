"""A short run of the simulation-based calibration in the benchmarks."""

import pytest

from benchmarks.calibration import CASES, smallest_p_value


@pytest.mark.parametrize("case", CASES)
def test_the_tuned_sampler_is_calibrated(case):
    assert smallest_p_value(case, replicates=150, rows=600) > 0.001

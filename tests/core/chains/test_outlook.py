from types import SimpleNamespace

import numpy as np
import pytest

from pymc_polyagamma.core.chains.outlook import Outlook


def move(cost, choices, uses_omega):
    return SimpleNamespace(
        frequency=1,
        cost=lambda repeats: repeats * cost,
        choices=lambda: choices,
        uses_omega=uses_omega,
        needs_settling=False,
    )


@pytest.mark.parametrize(
    ("sweep", "boost", "boost_cost", "moved", "expected"),
    [
        (0.1, 0.1, 5e5, (0, 1), ((1, 0), 1)),  # A dear boost that adds little is dropped.
        (0.95, 0.1, 1e5, (0, 1), ((1, 1), 8)),  # A slow sweep is made rare, and never dropped.
        (0.3, 0.1, 1e3, (0,), ((1, 1), 1)),  # It stays if it alone reaches some element.
    ],
)
def test_moves_are_done_as_often_as_they_pay(sweep, boost, boost_cost, moved, expected):
    moves = [move(1e5, (1,), True), move(boost_cost, (0, 1), False)]
    reach = np.array([[True, True], np.isin([0, 1], moved)])
    correlations = np.where(reach, [[sweep], [boost]], 1.0)
    assert Outlook(moves, reach, correlations, 1e4, True).best([1, 8])[:2] == expected

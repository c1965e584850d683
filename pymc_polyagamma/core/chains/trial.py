"""Finds out whether a system's moves should be subsampled: by counting, and then by a trial run."""

import numpy as np
from scipy.sparse import eye_array

from pymc_polyagamma.core.chains import chain, start
from pymc_polyagamma.core.record import Affine, Effects, GaussianRows, System
from pymc_polyagamma.core.systems.layout import SystemLayout
from pymc_polyagamma.core.systems.workspace import Reference, Workspace
from pymc_polyagamma.core.tall.subsampled_test import SubsampledTest
from pymc_polyagamma.core.tall.subsampling import Subsampling, expand_tall_parts

_RIDGE = 1e-7  # As a share of each effect's curvature, so that collinear ones have a peak.
_NEWTON_TOLERANCE, _MOST_NEWTON_STEPS = 0.05, 30
_LEAST_ACCEPTANCE = 0.4
_LEAST_GAIN = 1.5
_WINDOWS_TO_ARRIVE = 2  # Near the centre. Until then, the trial reads all the rows.


def propose_subsampling(workspace: Workspace) -> Subsampling | None:
    """Expand the rows, if the counted costs allow a gain. The workspace must be at the mode."""
    layout = workspace.layout
    if layout.system.is_varying:
        workspace.load_reference(_at_likeliest_effects(workspace))
    if (expansion := expand_tall_parts(layout, workspace.reference)) is None:
        return None
    subsampling = Subsampling(layout, expansion)
    cost = subsampling.test_cost() + subsampling.evaluate_cost
    return subsampling if _LEAST_GAIN * cost < layout.rows.evaluate_cost else None


def _at_likeliest_effects(workspace: Workspace) -> Reference:
    """Climb the likelihood alone. Where subsampling can pay, no prior moves the posterior far."""
    rows, reference, size = workspace.layout.rows, workspace.reference, workspace.layout.effects
    (first, second), each, none = rows.curvature_pattern, np.arange(size), np.zeros(size, np.int64)
    curvature = np.bincount(first, abs(reference.gram) * (first == second), size)
    ridge = np.where(curvature > 0, _RIDGE * curvature, 1.0)
    prior = GaussianRows("", Affine(-reference.anchor, (), eye_array(size).tocsr()), ridge, none)
    effects = Effects(size, each, each, none, np.ones(size))
    system = System(slice(0, size), effects, (), (prior,), None, none[:0])
    plain = Workspace(SystemLayout(system, none, rows), reference.anchor.copy())
    plain.load_reference(workspace.save_reference())
    start.climb(plain, _NEWTON_TOLERANCE, _MOST_NEWTON_STEPS)
    return plain.save_reference()


def pays(subsampling: Subsampling, trial: chain.Chain) -> bool:
    """Tune a subsampled chain, and judge by its last window."""
    test, pass_cost = trial.transition.correction, subsampling.layout.rows.evaluate_cost
    assert isinstance(test, SubsampledTest)
    while count := trial.tuning_left:
        if test.period == 1 and trial.tuner and trial.tuner.number >= _WINDOWS_TO_ARRIVE:
            return False
        test.tests = test.far_tests = test.passed = test.spans = 0
        trial.draw(count)
    if test.passed <= _LEAST_ACCEPTANCE * test.tests:
        return False
    cost = subsampling.evaluate_cost + subsampling.test_cost(test.spans / test.tests)
    cost += 2 * pass_cost * test.far_tests / test.tests
    # A chain that moves with the chance a gains a/(2 − a) effective draws with each try.
    return _LEAST_GAIN * cost * (2 * test.tests / test.passed - 1) < pass_cost

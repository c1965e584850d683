"""Subsampled moves: against the joint distribution, against quadrature, and as chains."""

import pickle

import numpy as np
import pytest
from scipy.special import expit, log_expit

from pymc_polyagamma.core.chains import sampler as samplers
from pymc_polyagamma.core.chains.sampler import Sampler
from pymc_polyagamma.core.tall import expansion
from pymc_polyagamma.core.tall import subsampling as plan
from pymc_polyagamma.core.tall.subsampling import SubsampledTest
from tests.core import joint
from tests.core.geweke import LIMIT, largest_discrepancy
from tests.core.records import batch_error, regression, run, start_chain, tune


def simulated(rows, size=3, intercept=0.0):
    rng = np.random.default_rng(0)
    x = np.column_stack([np.ones(rows), rng.normal(size=(rows, size - 1))])
    return x, rng.random(rows) < expit(intercept + 0.5 * x[:, 1])


def is_subsampled(chain):
    return (
        isinstance(chain.transition.correction, SubsampledTest)
        and chain.transition.correction.period > 1
    )


@pytest.fixture
def subsample_about_zero(monkeypatch):
    """Subsample tiny models, with large remainders, about a centre that ignores the data."""

    def patch(most_reads=np.inf, radius=4.0):
        for name in ("_LEAST_PASS_COST", "_LEAST_ROWS_PER_SQUARE"):
            monkeypatch.setattr(plan, name, 0)
        monkeypatch.setattr(expansion, "_MOST_READS", most_reads)
        monkeypatch.setattr(expansion, "_MOST_HEAVY_SHARE", 1.0)
        monkeypatch.setattr(expansion, "_NEARLY_ALL", -1.0)
        monkeypatch.setattr(expansion, "chdtri", lambda size, chance: radius**2)
        monkeypatch.setattr(samplers, "propose_subsampling", about_zero)
        monkeypatch.setattr(samplers, "pays", lambda subsampling, trial: True)

    def about_zero(workspace):
        workspace.state[:] = 0
        workspace.values.refresh()
        workspace.fit_reference()
        layout = workspace.layout
        return plan.Subsampling(layout, plan.expand_tall_parts(layout, workspace.reference))

    return patch


@pytest.fixture
def subsampled(subsample_about_zero):
    def prepare(build, **options):
        subsample_about_zero(**options)
        model = build(np.random.default_rng(1))
        sampler, chain = start_chain(model.problem)
        tune(chain).transition.sweeps, chain.transition.correction.period = 1, 2**62
        for step in chain.transition.steps:
            step.frequency = int(step.is_subsampled)
        return model, chain, sampler._subsampling

    return prepare


def discrepancy(model, chain, subsampling):
    """New outcomes change only the rows' slopes: follow them in the quadratic and the supplies."""
    test, frame = chain.transition.correction, subsampling.expansion.frame

    def follow():
        expansion._CUMULATIVE_RATES.clear()
        surveys = [expansion.survey(part, frame) for part in plan.tall_parts(subsampling.layout)]
        test.surrogate.slope[:] = sum(each.slope for each in surveys)
        for rows, each in zip(test.surrogate.kept, surveys, strict=False):
            count = each.heavy.design.shape[1]
            rows.offsets[0, count:, : len(each.heavy.inputs)] = each.heavy.inputs.T[count:]
        for supply in test.supplies:
            supply.time = supply.duration = frame.typical_span

    # With so few rows the quadratic hardly ever proposes the far tails, so start afresh at times.
    return largest_discrepancy(model, chain, follow=follow, iterations=4000, stretch=20)


@pytest.mark.parametrize(
    ("build", "options"),
    [
        (joint.binomials, {}),
        (joint.binomials, {"radius": 2.5}),
        (joint.binomials, {"most_reads": 1.0}),
        (joint.non_centred, {}),
        (joint.no_coefficients, {}),
        (joint.multinomial, {}),
    ],
)
def test_subsampled_moves_preserve_the_joint_distribution(subsampled, build, options):
    model, chain, subsampling = subsampled(build, **options)
    [survey], test = subsampling.expansion.surveys, chain.transition.correction
    assert survey.rate > 0
    assert (len(survey.heavy.rates) > 0) == ("most_reads" in options)
    assert discrepancy(model, chain, subsampling) < LIMIT
    assert 0 < test.passed < test.tests - test.far_tests
    assert "radius" not in options or test.far_tests > 0.2 * test.tests


def test_a_test_that_samples_a_tenth_of_its_rows_is_caught(subsampled, monkeypatch):
    model, chain, subsampling = subsampled(joint.bernoulli, radius=20.0)
    deal = expansion._deal

    def too_few(*arguments):
        times, batch = deal(*arguments)
        return times[::10][1:], batch.select(np.arange(len(times))[::10][1:])

    monkeypatch.setattr(expansion, "_deal", too_few)
    assert discrepancy(model, chain, subsampling) > LIMIT


def test_the_far_quantiles_of_rare_events_agree_with_quadrature():
    x, y = simulated(20_000, size=2, intercept=-6.8)
    chain = tune(start_chain(regression(x, y, sd=10.0))[1])
    assert is_subsampled(chain)
    assert 15 < y.sum() < 35
    draws = run(chain, 100_000)
    axes = np.linspace(draws.mean(0) - 7 * draws.std(0), draws.mean(0) + 7 * draws.std(0), 141).T
    sign = np.where(y, 1.0, -1.0)
    levels = np.array(
        [log_expit(sign * (a + axes[1][:, None] * x[:, 1])).sum(1) for a in axes[0]]
    ) - np.add.outer(*axes**2) / (2 * 10.0**2)
    density = np.exp(levels - levels.max())
    for k, axis in enumerate(axes):
        fine = np.linspace(axis[0], axis[-1], 20_001)
        mass = np.cumsum(np.exp(np.interp(fine, axis, np.log(density.sum(1 - k)))))
        chances = np.array([0.001, 0.5, 0.999])
        below = draws[:, k, None] < np.interp(chances, mass / mass[-1], fine)
        assert np.all(abs(below.mean(0) - chances) < 4 * batch_error(below))
        assert np.all(batch_error(below)[[0, 2]] < 3e-4)


@pytest.mark.parametrize(
    ("rows", "boost", "expected"),
    [(20_000, "auto", True), (20_000, False, False), (500, "auto", False)],
)
def test_only_tall_data_are_subsampled(rows, boost, expected):
    assert (
        is_subsampled(tune(start_chain(regression(*simulated(rows)), boost=boost)[1])) == expected
    )


def test_a_prior_that_holds_the_posterior_far_from_the_data_is_not_subsampled():
    x, y = simulated(20_000)
    model = joint.no_coefficients(np.random.default_rng(0), rows=20_000)  # No successes at all.
    assert not is_subsampled(tune(start_chain(model.problem)[1]))
    assert is_subsampled(tune(start_chain(regression(x, y, mean=3.0, sd=0.01))[1]))


def test_a_separated_column_is_read_in_full_and_the_rest_is_subsampled():
    x, y = simulated(20_000)
    column = (np.arange(len(x)) < 60) & ~y
    chain = tune(start_chain(regression(np.column_stack([x, column]), y, sd=5.0))[1])
    assert is_subsampled(chain)
    draws, grid = run(chain, 40_000), np.linspace(-30, 3, 2000)
    logits = x[column] @ draws[:, :3].mean(0)
    density = np.exp(log_expit(-logits - grid[:, None]).sum(1) - grid**2 / 50)
    assert abs(draws[:, 3].mean() - grid @ density / density.sum()) < 4 * batch_error(draws[:, 3])


def test_tuning_is_not_led_to_the_peak_of_the_quadratic(subsample_about_zero):
    """With 1 success in 40, the rows peak at −3.7 ± 0.3, and their quadratic at −1.9."""
    subsample_about_zero(radius=40.0)
    sampler = Sampler(regression(np.ones((400, 1)), np.arange(400) % 40 == 0, sd=10.0))
    sampler.prepare(np.zeros(1))
    chain = sampler.chain(np.array([-3.7]), np.random.default_rng(0))
    assert is_subsampled(chain)
    assert run(chain, chain.tuning_left).max() < -2.6
    assert chain.transition.correction.tests > 10


def test_a_chain_that_is_not_tuned_from_a_far_start_reads_all_the_rows():
    sampler = Sampler(regression(*simulated(20_000)))
    sampler.prepare(np.zeros(3))
    chain = sampler.chain(np.full(3, 3.0), np.random.default_rng(0))
    chain.stop_tuning()
    assert not is_subsampled(chain)
    assert abs(run(chain, 100)[-1] - [0, 0.5, 0]).max() < 0.1


def test_batches_snapshots_and_copies_do_not_change_subsampled_draws():
    sampler, whole = start_chain(regression(*simulated(20_000, intercept=-4.0)))
    sampler = pickle.loads(pickle.dumps(sampler))
    copy = sampler.restore(whole.snapshot())
    for count in (7, 200, 1500, 1500):
        np.testing.assert_array_equal(run(whole, count), run(copy, count))
        copy = sampler.restore(pickle.loads(pickle.dumps(copy.snapshot())))
    assert is_subsampled(copy)

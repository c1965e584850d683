import pickle
import tracemalloc

import numpy as np
import pytest
from scipy.special import expit, log_expit

from pymc_polyagamma.core import resources
from pymc_polyagamma.core.adapt.settings import Settings
from pymc_polyagamma.core.chains.chain import advice
from pymc_polyagamma.core.chains.sampler import Sampler
from pymc_polyagamma.core.chains.start import find_mode
from pymc_polyagamma.core.families.base import SINGLE_PRECISION
from pymc_polyagamma.core.rows import pooled
from pymc_polyagamma.core.steps import Observer, Step
from pymc_polyagamma.errors import NotConjugateError
from tests.core import joint
from tests.core.records import batch_error, draw, regression, run, start_chain, step_named, tune


def simulated(rows=400, size=3, intercept=0.0, seed=0):
    rng = np.random.default_rng(seed)
    x = np.column_stack([np.ones(rows), rng.normal(size=(rows, size - 1))])
    return regression(x, rng.random(rows) < expit(intercept + 0.5 * x[:, 1]), sd=5.0)


BUILDS = [
    *(joint.centred, joint.local_scales, joint.negative_binomial, joint.beside_poisson),
    *(joint.scale_and_parameter, joint.diagonal_discriminations, joint.no_coefficients),
    *(joint.dispersion_parameter, joint.spike_and_slab, joint.local_spike_and_slab),
    joint.many_abilities,
]


@pytest.mark.parametrize(("centre", "is_rough"), [(0.0, True), (1e5, False)])
def test_gradients_are_rough_only_where_single_precision_is_enough(centre, is_rough):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(2000, 22))
    outcomes = rng.random(2000) < expit(x[:, 0] - x[:, 1])
    x[:, :2] += centre
    chain = start_chain(regression(x, outcomes))[1]
    assert chain.workspaces[0].layout.rows.singles[0] is not None
    assert bool(step_named(chain, "HMC").kernel.inner_request & SINGLE_PRECISION) == is_rough


@pytest.mark.bounds
@pytest.mark.parametrize("build", BUILDS)
def test_batches_and_snapshots_do_not_change_the_draws(build):
    problem = build(np.random.default_rng(0)).problem
    (sampler, whole), (_, pieces) = start_chain(problem), start_chain(problem)
    in_pieces = np.vstack([run(pieces, count) for count in (1, 30, 7, 262)])
    np.testing.assert_array_equal(run(whole, 300), in_pieces)
    whole.stop_tuning()
    run(whole, 5)
    copy = sampler.restore(pickle.loads(pickle.dumps(whole.snapshot())))
    np.testing.assert_array_equal(run(whole, 50), run(copy, 50))


@pytest.mark.parametrize("build", BUILDS)
def test_a_snapshot_in_tuning_does_not_change_the_draws(build):
    sampler, whole = start_chain(build(np.random.default_rng(0)).problem)
    copy = sampler.restore(whole.snapshot())
    for count in (7, 9, 50, 100, 200, 700, 50):
        np.testing.assert_array_equal(run(whole, count), run(copy, count))
        copy = sampler.restore(pickle.loads(pickle.dumps(copy.snapshot())))
    assert not whole.tuning_left


def test_threads_do_not_change_the_draws(monkeypatch):
    monkeypatch.setattr(pooled, "_LEAST_CHUNK_COST", 500.0)
    problem = simulated(rows=1000)
    (_, alone), (_, shared) = start_chain(problem), start_chain(problem, threads=3)
    assert isinstance(alone.workspaces[0].density.rows, pooled.PooledRows)
    draws = run(alone, 400)
    np.testing.assert_array_equal(draws, run(shared, 400))
    shared.close()
    mode, precision = find_mode(problem.systems[0], np.zeros(3))
    assert np.all(np.abs(draws.mean(0) - mode) < 0.3 * np.sqrt(np.diag(np.linalg.inv(precision))))


def test_an_interrupt_in_a_pass_comes_out_of_the_chain(monkeypatch):
    monkeypatch.setattr(pooled, "_LEAST_CHUNK_COST", 500.0)
    _, chain = start_chain(simulated(rows=1000))

    def interrupt(request):
        raise KeyboardInterrupt

    chain.workspaces[0].density.rows.gather = interrupt
    with pytest.raises(KeyboardInterrupt):
        run(chain, 1)


@pytest.mark.parametrize("build", [joint.centred, joint.poisson, joint.discriminations])
def test_nothing_adapts_after_tuning(build):
    chain = start_chain(build(np.random.default_rng(0)).problem)[1]
    run(chain, 60)
    chain.stop_tuning()

    def tuning():
        snapshot, counters = (
            chain.snapshot(),
            {*Step.tallies, *Observer.tuned, "clock", "random.stream"},
        )
        parts = [{k: v for k, v in part.items() if k not in counters} for part in snapshot.parts]
        return parts, snapshot.references

    before = tuning()
    run(chain, 1200)
    np.testing.assert_equal(tuning(), before)


def test_hmc_stays_on_for_rare_events():
    chain = tune(start_chain(simulated(8000, 45, intercept=-5.5))[1])
    assert step_named(chain, "HMC").repeats


@pytest.mark.parametrize("boost", [False, "auto"])
def test_only_a_chain_that_mixes_badly_gets_advice(boost):
    chain = tune(start_chain(regression(np.ones((1, 1)), 3, 1e6, sd=10.0), boost=boost)[1])
    run(chain, 500)
    assert advice(chain) is None if boost else "beta[0]" in advice(chain)


def test_a_year_and_its_square_give_the_posterior_of_the_centred_model():
    rng = np.random.default_rng(0)
    year = rng.integers(1990, 2021, size=500) + rng.random(500)
    x, y = np.vander(year, 3, increasing=True), rng.random(500) < expit(0.05 * (year - 2005))
    basis, triangle = np.linalg.qr(x)
    raw = draw(regression(x, y, sd=1e7), 8000) @ triangle.T
    scaled = draw(regression(basis, y, sd=1e7), 8000, seed=1)
    found, expected = (np.hstack([each, (each - scaled.mean(0)) ** 2]) for each in (raw, scaled))
    error = np.hypot(batch_error(found), batch_error(expected))
    assert np.all(np.abs(found.mean(0) - expected.mean(0)) < 4.5 * error)


def test_duplicate_columns_under_a_vast_prior_are_refused_by_name():
    x = np.random.default_rng(0).normal(size=(200, 3))[:, [0, 1, 2, 1]]
    with pytest.raises(NotConjugateError, match=r"sample beta\[1\], beta\[3\]: .*collinear"):
        start_chain(regression(x, x[:, 0] > x[:, 2] ** 3, sd=1e8))


@pytest.mark.parametrize(("route", "size"), [("blocks", "1.3"), (None, "0.1")])
def test_a_model_too_large_for_memory_is_refused_with_its_size(route, size, monkeypatch):
    monkeypatch.setattr(resources, "installed_memory", lambda: 1e8)
    x = np.broadcast_to(1.0, (4000, 4000))
    with pytest.raises(MemoryError, match=f"4,000 columns would need {size} GB"):
        Sampler(regression(x, 0.0), settings=Settings(route=route))


def test_a_large_design_is_copied_once():
    problem = simulated(rows=200_000, size=50)
    Sampler(simulated())
    tracemalloc.start()
    start_chain(problem)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.6 * problem.systems[0].likelihoods[0].predictors[0].dense[0][1].nbytes


def test_the_mode_is_found_on_separated_and_unscaled_data():
    x = np.column_stack([np.ones(40), 1e4 * np.linspace(-1, 1, 40)])
    y, sd = x[:, 1] > 0, np.array([10.0, 100.0])
    mode, precision = find_mode(regression(x, y, sd=sd).systems[0], np.zeros(2))
    weights = np.exp(log_expit(x @ mode) + log_expit(-x @ mode))
    np.testing.assert_allclose(precision, (x.T * weights) @ x + np.diag(sd**-2), 1e-6, 1e-12)
    gradient = x.T @ np.where(y, expit(-x @ mode), -expit(x @ mode)) - mode / sd**2
    assert gradient @ np.linalg.solve(precision, gradient) < 1e-10


def test_a_factor_that_keeps_failing_is_an_error_with_advice():
    chain = tune(start_chain(simulated(), boost=False)[1])
    chain.workspaces[0].layout.reference_blocks[0].assemblies[0].factor[:] *= -1
    before = chain.state.copy()
    np.testing.assert_array_equal(run(chain, 3)[-1], before)
    with pytest.raises(FloatingPointError, match="tighter priors"):
        run(chain, 1000)


def test_an_unknown_boost_is_refused():
    with pytest.raises(ValueError, match="boost"):
        Sampler(simulated(), boost="yes")

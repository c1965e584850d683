import copy
import multiprocessing

import cloudpickle
import numpy as np
import pymc as pm
import pytest
from pymc.step_methods.state import equal_dataclass_values
from threadpoolctl import threadpool_info, threadpool_limits

from pymc_polyagamma import NotConjugateError, PolyaGammaGibbs
from pymc_polyagamma.core.chains.sampler import Chain, Sampler
from pymc_polyagamma.reading import detect
from pymc_polyagamma.running import walk
from tests.running import models
from tests.running.models import beta, with_step


@pytest.fixture(scope="module")
def sequential():
    return beta(with_step(models.regression()))


def set_reversed_data(model):
    X, y = models.data(rows=300, slope=-2.0)
    pm.set_data({"X": X, "outcome": y}, coords={"row": np.arange(300)}, model=model)


def blas_threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


@pytest.mark.parametrize("method", multiprocessing.get_all_start_methods())
def test_a_seed_gives_the_same_draws_in_any_kind_of_process(sequential, method, monkeypatch):
    monkeypatch.setattr(walk, "_PIPE_COST", 0)
    np.random.seed(len(method))  # noqa: NPY002
    parallel = with_step(models.regression(), cores=2, mp_ctx=method)
    np.testing.assert_array_equal(beta(parallel), sequential)


@pytest.mark.parametrize("is_quick", [True, False])
def test_only_quick_chains_stay_in_this_process(sequential, monkeypatch, is_quick):
    here, advance = [], walk.Walk.advance
    monkeypatch.setattr(walk.Walk, "advance", lambda *x: here.append(1) or advance(*x))
    if not is_quick:
        monkeypatch.setattr(walk, "_PIPE_COST", 0)
    np.testing.assert_array_equal(beta(with_step(models.regression(), cores=2)), sequential)
    assert bool(here) == is_quick


def test_chains_and_seeds_differ(sequential):
    assert not np.isin(sequential[0], sequential[1]).any()
    assert not np.isin(beta(with_step(models.regression(), random_seed=2)), sequential).any()


def test_a_step_can_be_used_again(sequential):
    model = models.regression()
    step = PolyaGammaGibbs(model=model)
    for cores in (1, 1, 2):
        np.testing.assert_array_equal(beta(with_step(model, step, cores=cores)), sequential)


@pytest.mark.parametrize("cores", [1, 2])
def test_new_data_is_used(cores):
    model = models.labelled()
    step = PolyaGammaGibbs(model=model)
    assert beta(with_step(model, step))[..., 1].min() > 0
    set_reversed_data(model)
    again = with_step(model, step, cores=cores)
    assert beta(again)[..., 1].max() < -1
    np.testing.assert_array_equal(beta(again), beta(with_step(model)))


@pytest.mark.parametrize("is_set", [True, False])
def test_data_overwritten_in_place_is_used(is_set):
    model = models.labelled()
    step = PolyaGammaGibbs(model=model)
    assert beta(with_step(model, step))[..., 1].min() > 0
    outcome = model["outcome"].get_value(borrow=True)
    outcome[:] = 1 - outcome
    if is_set:
        pm.set_data({"outcome": outcome}, model=model)
    again = beta(with_step(model, step))
    assert again[..., 1].max() < 0
    np.testing.assert_array_equal(again, beta(with_step(model)))


def test_a_pickled_step_follows_the_data_of_the_model_pickled_with_it():
    model = models.labelled()
    model, step = cloudpickle.loads(cloudpickle.dumps((model, PolyaGammaGibbs(model=model))))
    set_reversed_data(model)
    assert beta(with_step(model, step))[..., 1].max() < -1


def test_a_likelihood_added_later_is_used():
    with models.regression() as model:
        step = PolyaGammaGibbs()
        pm.Binomial("more", n=10_000, logit_p=model["beta"][1], observed=100)
    assert beta(with_step(model, step))[..., 1].max() < -3


def test_bad_new_data_is_refused():
    model = models.labelled()
    step = PolyaGammaGibbs(model=model)
    pm.set_data({"outcome": models.data()[1] + 1}, model=model)
    with pytest.raises(ValueError, match="y"):
        with_step(model, step)


@pytest.mark.parametrize("container", [lambda name, values: values, pm.Data])
def test_the_data_is_pickled_once(container):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(4000, 40))
    with pm.Model():
        eta = container("X", X) @ pm.Normal("beta", shape=40)
        pm.Bernoulli("y", logit_p=eta, observed=rng.integers(2, size=len(X)))
        step = PolyaGammaGibbs()
    assert len(cloudpickle.dumps(copy.copy(step))) < 1.5 * X.nbytes


def test_a_point_keeps_its_order_and_types_and_is_not_written_to():
    model = models.hierarchical()
    point = model.initial_point()
    for value in point.values():
        value.flags.writeable = False
    step = PolyaGammaGibbs(model=model, rng=1)
    first, _ = step.step(point)
    kept = copy.deepcopy(first)
    step.step(first)
    assert [(k, v.shape, v.dtype) for k, v in first.items()] == [
        (k, v.shape, v.dtype) for k, v in point.items()
    ]
    np.testing.assert_equal(first, kept)


def test_each_step_conditions_on_the_point_that_it_is_given():
    with pm.Model():
        centre = pm.StudentT("centre", nu=3)
        pm.Bernoulli("y", logit_p=pm.Normal("a", centre, 0.01), observed=[0, 1])
        step = PolyaGammaGibbs([pm.modelcontext(None)["a"]], rng=1)
    for centre in (0.0, 3.0, -2.0):
        point, _ = step.step({"centre": np.array(centre), "a": np.array(centre)})
        assert point["centre"] == centre
        assert point["a"] == pytest.approx(centre, abs=0.06)


def test_only_default_starts_are_jittered(monkeypatch):
    masks = []
    begin = Sampler.chain

    def spy(self, state, rng, jitter, *threads):
        masks.append({v.name: jitter[v.span].all() for v in self.problem.variables})
        return begin(self, state, rng, jitter, *threads)

    with pm.Model() as model:
        eta = pm.Normal("a") + pm.Normal("b") + pm.Normal("c", initval=0.0)
        pm.Bernoulli("y", logit_p=eta, observed=[0, 1])
    step = PolyaGammaGibbs(model=model)
    monkeypatch.setattr(Sampler, "chain", spy)
    with_step(model, step, initvals={"b": 1.0})
    models.natively(model, initvals={"b": 0.0})
    assert masks == [{"a": True, "b": False, "c": False}] * 4


def test_a_start_that_is_not_finite_is_refused():
    with pytest.raises(ValueError, match="start of 'beta' is not finite"):
        with_step(models.regression(), initvals={"beta": [0.0, np.nan]})


def test_the_progress_bar_beside_nuts_and_an_imputed_outcome():
    with models.with_missing_outcomes() as model:
        models.add_a_rate()
    step = PolyaGammaGibbs(model=model)
    assert {v.name for v in step.vars} == {"beta", "y_unobserved"}
    idata = with_step(model, step, progressbar=True, cores=2)
    assert set(np.unique(idata["posterior"]["y_unobserved"])) == {0, 1}
    assert idata["posterior"]["rate"].std() > 0
    for name in (
        "diverging",
        "lp",
        "acceptance_rate",
        *set(step.stats_dtypes_shapes) - {"warning"},
    ):
        assert idata["sample_stats"][name].dims == ("chain", "draw")


def test_blas_has_one_thread_in_a_draw_and_is_put_back(monkeypatch):
    run = Chain.run

    def checked(self, draws, stats):
        assert blas_threads() == {1}
        run(self, draws, stats)

    monkeypatch.setattr(Chain, "run", checked)
    rng = np.random.default_rng(0)
    X = rng.normal(size=(400, 300))
    with pm.Model() as model:
        pm.Bernoulli("y", logit_p=X @ pm.Normal("beta", shape=300), observed=X[:, 0] > 0)
    with threadpool_limits(2):
        for cores in (1, 2):
            with_step(model, draws=2, tune=0, cores=cores, blas_cores=None)
            models.natively(model, draws=2, tune=0, cores=cores)
            assert blas_threads() == {2}


def test_forking_after_blas_has_run_on_a_large_model():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(500_000, 10))
    with pm.Model() as model, threadpool_limits(2):
        y = X @ np.eye(10)[0] + rng.logistic(size=len(X)) > 0
        pm.Bernoulli("y", logit_p=X @ pm.Normal("beta", shape=10), observed=y)
        draws = beta(with_step(model, draws=5, tune=10, cores=2))
    np.testing.assert_allclose(draws.mean((0, 1)), np.eye(10)[0], atol=0.02)


def test_a_chain_that_mixed_badly_gets_one_warning(monkeypatch, caplog):
    monkeypatch.setattr("pymc_polyagamma.running.walk.advice", lambda chain: "Try the boost.")
    idata = with_step(models.regression(), draws=1100, cores=2)
    assert caplog.text.count("Try the boost.") == 2
    assert "warning" not in idata["sample_stats"]


@pytest.mark.skipif(not hasattr(pm.NUTS, "default_tune_steps"), reason="PyMC 5 always tunes 1000")
def test_pymc_tunes_for_as_long_as_the_step_asks():
    model = models.regression()
    step = PolyaGammaGibbs(model=model)
    idata = with_step(model, step, tune=None)
    assert idata["posterior"].attrs["tuning_steps"] == step.default_tune_steps < 1000


def test_a_variable_that_does_not_qualify_is_refused():
    with models.with_a_rate() as model, pytest.raises(NotConjugateError, match="rate"):
        PolyaGammaGibbs([model["rate"]])


def test_draws_made_ahead_are_dropped_when_the_point_is_moved():
    with pm.Model() as model:  # Without the boost, each draw stays close to the last.
        pm.Binomial("y", 10**6, logit_p=pm.Normal("a", 0, 10), observed=3)
    step = PolyaGammaGibbs(model=model, boost=False, rng=1)
    step.stop_tuning()
    point, _ = step.step(model.initial_point())
    assert point["a"] < -10
    assert step.step({"a": np.array(-4.0)})[0]["a"] > -6


@pytest.mark.parametrize("build", [models.hierarchical, models.with_latent_trials])
@pytest.mark.parametrize(("tuned", "drawn"), [(0, 0), (7, 0), (40, 0), (40, 3)])
def test_a_copy_of_the_sampling_state_goes_on_alike(build, tuned, drawn):
    model = build()
    step, other = (PolyaGammaGibbs(model=model, rng=seed) for seed in (1, 2))
    point = detect(model).initial_point
    for count in range(1, tuned + drawn + 1):
        point, _ = step.step(point)
        if count == 40:
            step.stop_tuning()
    other.sampling_state = cloudpickle.loads(cloudpickle.dumps(step.sampling_state))
    assert equal_dataclass_values(other.sampling_state, step.sampling_state)
    for _ in range(40):
        copied, (point, stats) = other.step(point), step.step(point)
        np.testing.assert_equal(copied, (point, stats))


def test_new_data_between_two_steps_is_used():
    model = models.labelled()
    step = PolyaGammaGibbs(model=model, rng=1)
    point, _ = step.step(model.initial_point())
    set_reversed_data(model)
    for _ in range(10):
        point, _ = step.step(point)
    assert point["beta"][1] < -1


def test_unknown_trials_must_start_at_or_above_the_outcomes():
    with pm.Model():
        n = pm.Poisson("n", 3, shape=2)
        pm.Binomial("y", n=n, logit_p=(b := pm.Normal("b")), observed=[1, 30])
        step = PolyaGammaGibbs([b], rng=1)
    with pytest.raises(ValueError, match=r"row 1 of 'y' has 30 successes in 3 trials.*initvals"):
        step.step({"n": np.array([3, 3]), "b": np.array(0.0)})
    point, _ = step.step({"n": np.array([3, 30]), "b": np.array(0.0)})
    assert point["b"] > 0

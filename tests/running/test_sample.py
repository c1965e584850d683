import _thread
import importlib.metadata
import itertools
import json
import logging
import signal
import sys
import threading
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from scipy.special import expit

from pymc_polyagamma import NotConjugateError
from pymc_polyagamma.core.chains.sampler import Chain
from pymc_polyagamma.running import replay
from pymc_polyagamma.running import threads as chains
from tests.running import models
from tests.running.models import beta, groups, natively, with_step


@pytest.mark.parametrize("build", [models.labelled, models.hierarchical])
def test_the_result_is_laid_out_as_pymcs(build):
    model = build()
    options = {"tune": 20, "discard_tuned_samples": False}
    options["idata_kwargs"] = {"include_transformed": True}
    ours, theirs = natively(model, **options), with_step(model, **options)
    assert type(ours) is type(theirs)
    assert groups(ours) == groups(theirs)
    for name in groups(ours):
        got, expected = ours[name], theirs[name]
        assert set(got.attrs) == set(expected.attrs)
        assert set(got.data_vars) == set(expected.data_vars)
        for key in got.data_vars:
            assert got[key].dtype == expected[key].dtype
            xr.testing.assert_identical(xr.zeros_like(got[key]), xr.zeros_like(expected[key]))
    assert list(ours["posterior"].data_vars) == list(theirs["posterior"].data_vars)
    assert ours["posterior"].attrs["tuning_steps"] == 20
    assert ours["posterior"].attrs["sampling_time"] > 0


def test_transforms_and_deterministics_need_no_compiling(monkeypatch):
    monkeypatch.setattr(pm.Model, "compile_fn", None)
    monkeypatch.setattr("pymc_polyagamma.graph.forward._BATCH_NUMBERS", 200)
    with models.hierarchical() as model:
        pm.Deterministic("constant", pt.arange(3))
        pm.Deterministic("rank", pt.argsort(model["u"]))
    draws = natively(model, idata_kwargs={"include_transformed": True})["posterior"]
    np.testing.assert_allclose(draws["sigma"], np.exp(draws["sigma_log__"]))
    np.testing.assert_allclose(draws["u"], draws["sigma"] * draws["z"])
    np.testing.assert_array_equal(draws["rank"], np.argsort(draws["u"].values))
    np.testing.assert_array_equal(draws["constant"], np.broadcast_to(np.arange(3), (2, 30, 3)))


def test_deterministics_that_cannot_be_vectorised():
    with models.regression() as model:
        pm.Deterministic("noisy", model["beta"][1] + pm.Normal.dist(0, 0.1))
    first, second = (natively(model, draws=200)["posterior"] for _ in range(2))
    noise = first["noisy"].values - first["beta"].values[..., 1]
    assert noise.std() == pytest.approx(0.1, rel=0.2)
    np.testing.assert_array_equal(first["noisy"], second["noisy"])


def test_a_deterministic_that_numpy_fails_on_is_compiled(monkeypatch):
    monkeypatch.setattr(replay, "Replay", None)
    draws = natively(models.labelled())["posterior"]
    np.testing.assert_allclose(draws["p"], expit(draws["beta"].values @ models.data()[0].T))


def test_missing_outcomes_follow_their_probabilities():
    X, y = models.data()
    model = models.with_missing_outcomes()
    draws = natively(model, draws=1000)["posterior"]
    expected = expit(draws["beta"].values @ X[:5].T).mean((0, 1))
    error = draws["y_unobserved"].mean(("chain", "draw")) - expected
    assert abs(error).max() < 4 * 0.5 / np.sqrt(2000)
    np.testing.assert_array_equal(draws["y"][..., :5], draws["y_unobserved"])
    assert (draws["y"].values[..., 5:] == y[5:]).all()


@pytest.mark.parametrize("rows", [200, 60_000])
def test_cores_and_batches_do_not_change_the_draws(monkeypatch, rows):
    model = models.regression(rows)
    expected = beta(natively(model, cores=1))
    assert not np.isin(expected[0], expected[1]).any()
    monkeypatch.setattr(chains, "_MAX_BATCH_NUMBERS", 14)
    for cores in (2, 6):
        np.testing.assert_array_equal(beta(natively(model, cores=cores)), expected)


def test_var_names():
    assert list(natively(models.labelled(), var_names=["p"])["posterior"].data_vars) == ["p"]


def after_some_batches(monkeypatch, action):
    monkeypatch.setattr(chains, "_MAX_BATCH_NUMBERS", 20)
    run, calls = Chain.run, iter(range(10**9))

    def counted(self, draws, stats):
        if next(calls) == 8:
            action()
        run(self, draws, stats)

    monkeypatch.setattr(Chain, "run", counted)


def test_ctrl_c_returns_the_draws_so_far(monkeypatch, caplog):
    model = models.regression()
    expected = beta(natively(model, tune=10, draws=50, chains=1))
    after_some_batches(monkeypatch, _thread.interrupt_main)
    draws = beta(natively(model, tune=10, draws=10**7, chains=1, progressbar=True))
    assert 50 <= draws.shape[1] < 10**7
    np.testing.assert_array_equal(draws[:, :50], expected)
    assert draws.all()
    assert "interrupted" in caplog.text
    assert not [t for t in threading.enumerate() if t.name.startswith("polyagamma")]


def test_ctrl_c_drops_chains_that_have_not_begun(monkeypatch):
    after_some_batches(monkeypatch, _thread.interrupt_main)
    assert len(beta(natively(models.regression(), tune=0, draws=10**7, cores=1))) == 1


def test_ctrl_c_while_tuning_has_nothing_to_return(monkeypatch):
    after_some_batches(monkeypatch, _thread.interrupt_main)
    with pytest.raises(KeyboardInterrupt):
        natively(models.regression(), tune=10**9)


@pytest.mark.parametrize("line", range(0, 16, 3))
def test_ctrl_c_is_never_raised_while_a_future_is_locked(monkeypatch, line):
    wait, lines, raised_inside = chains.wait, itertools.count(), []

    def press_at_the_line(frame, event, argument):
        if event == "line" and next(lines) == line:
            try:
                signal.raise_signal(signal.SIGINT)
            except KeyboardInterrupt:  # Let through, it would hang this test.
                raised_inside.append(frame.f_code.co_name)
        return press_at_the_line

    def traced_wait(*arguments):
        if raised_inside:
            raise KeyboardInterrupt
        before = sys.gettrace()
        sys.settrace(press_at_the_line)
        try:
            return wait(*arguments)
        finally:
            sys.settrace(before)

    monkeypatch.setattr(chains, "wait", traced_wait)
    with pytest.raises(KeyboardInterrupt):
        natively(models.regression(), tune=10**9)
    assert not raised_inside
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_a_run_needs_neither_the_main_thread_nor_pythons_own_handler(monkeypatch):
    expected, presses = beta(natively(models.regression(), draws=100)), []
    with ThreadPoolExecutor(1) as pool:
        elsewhere = pool.submit(natively, models.regression(), draws=100).result()
    np.testing.assert_array_equal(beta(elsewhere), expected)
    after_some_batches(monkeypatch, _thread.interrupt_main)
    usual = signal.signal(signal.SIGINT, lambda *_: presses.append(1))
    try:
        np.testing.assert_array_equal(beta(natively(models.regression(), draws=100)), expected)
    finally:
        signal.signal(signal.SIGINT, usual)
    assert presses == [1]


def test_one_chains_failure_stops_the_others(monkeypatch):
    def fail():
        raise FloatingPointError("overflow")

    after_some_batches(monkeypatch, fail)
    with pytest.raises(FloatingPointError, match="overflow"):
        natively(models.regression(), tune=10**9, cores=2)


@pytest.mark.parametrize("driver", [natively, with_step])
def test_results_say_what_ran(driver):
    idata = driver(models.regression(), draws=128, cores=2)
    for attrs in (idata["posterior"].attrs, idata["sample_stats"].attrs):
        assert attrs["inference_library"] == "pymc"
        assert attrs["step_library"] == "pymc_polyagamma"
        assert attrs["step_library_version"] == importlib.metadata.version("pymc-polyagamma")
    steps = {each["step"]: each for each in json.loads(idata["posterior"].attrs["steps"])}
    assert steps["coefficients"]["frequency"] == steps["omega"]["frequency"] > 0
    assert steps["coefficients"]["acceptance"] == 1
    assert "beta" in steps["coefficients"]["variables"]


def test_the_acceptance_in_the_attributes_is_that_of_the_draws():
    idata = natively(models.regression(), draws=500, chains=1, boost=True)
    [hmc] = (
        each for each in json.loads(idata["posterior"].attrs["steps"]) if each["step"] == "HMC"
    )
    expected = float(idata["sample_stats"]["boost_acceptance"].mean())
    assert hmc["acceptance"] == pytest.approx(expected, abs=1e-3)


def test_progress_advice_and_convergence_checks(monkeypatch, capsys, caplog):
    monkeypatch.setattr("pymc_polyagamma.running.threads.advice", lambda chain: "Try the boost.")
    with caplog.at_level(logging.INFO, "pymc"):
        natively(models.regression(), draws=100, progressbar=True, compute_convergence_checks=True)
    assert capsys.readouterr().out.count(" 100 draws after") == 2
    assert "Chain 1: Try the boost." in caplog.text
    assert "at least 4 chains" in caplog.text


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"draws": 0}, ValueError, "`draws` must be an integer"),
        ({"draws": 10.5}, ValueError, "`draws` must be an integer"),
        ({"draws": 10**13}, MemoryError, "GB, most of all for 'beta'"),
        ({"tune": -1}, ValueError, "`tune` must be an integer"),
        ({"chains": 0}, ValueError, "`chains` must be an integer"),
        ({"cores": 0}, ValueError, "`cores` must be an integer"),
        ({"boost": "yes"}, ValueError, "boost"),
        ({"var_names": ["gamma"]}, ValueError, "gamma"),
        ({"initvals": {"beta": [0, np.inf]}}, ValueError, "start of 'beta' is not finite"),
        ({"initvals": [None] * 3}, ValueError, "number of chains"),
        (
            {"target_acept": 0.9},
            TypeError,
            "no option 'target_acept'. Did you mean 'target_accept'",
        ),
        ({"nuts": {"max_tredepth": 5}}, TypeError, "max_tredepth"),
        ({"polyagamma": {"bost": False}}, TypeError, "bost"),
        ({"nuts_sampler": "nutpy"}, ValueError, "`nuts_sampler` must be"),
        ({"callback": print, "executor": object()}, ValueError, "`executor` cannot be honoured"),
        ({"idata_kwargs": {"cords": {}}}, TypeError, "cords"),
        ({"executor": "cluster"}, TypeError, "distributed.Client"),
    ],
)
def test_bad_arguments_are_refused_before_the_first_draw(monkeypatch, options, error, message):
    monkeypatch.setattr(Chain, "run", None)
    with pytest.raises(error, match=message):
        natively(models.regression(), **options)


def test_labels_that_do_not_fit_are_refused_before_the_first_draw(monkeypatch):
    with models.regression() as model:
        model.add_coord("level", list("abcdefg"))
        pm.Deterministic("copies", model["beta"][0] * np.ones(6), dims="level")
    relabelled = natively(model, idata_kwargs={"coords": {"level": list("abcdef")}})
    assert relabelled.posterior["copies"].shape[2:] == (6,)
    with pytest.raises(ValueError, match="conflicting sizes"):
        with_step(model)
    monkeypatch.setattr(Chain, "run", None)
    with pytest.raises(ValueError, match="'copies' has 6 elements along 'level', which has 7"):
        natively(model)


def test_a_model_with_nothing_for_us_is_refused():
    with pm.Model() as model:
        pm.Laplace("y", pm.Normal("a", shape=2).sort(), 1, observed=[1, 2])
    with pytest.raises(NotConjugateError):
        natively(model)


def test_deterministics_are_as_stable_as_pymcs():
    with models.regression() as model:
        pm.Deterministic("log_q", pm.math.log(1 - pm.math.sigmoid(60 * model["beta"][1])))
    idata = models.natively(model)
    logit = 60 * models.beta(idata)[..., 1]
    is_saturated = logit > 40
    assert is_saturated.any()
    log_q = idata["posterior"]["log_q"].values
    np.testing.assert_allclose(log_q[is_saturated], -logit[is_saturated], rtol=1e-6)


def test_a_large_design_in_a_data_container_is_held_once_more_at_most():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(200_000, 50))
    with pm.Model() as model:
        eta = pm.Data("X", X) @ pm.Normal("beta", shape=50)
        pm.Bernoulli("y", logit_p=eta, observed=rng.random(len(X)) < 0.5)
    models.natively(model, draws=1, tune=0)  # Whatever must be compiled is not counted.
    tracemalloc.start()
    models.natively(model, draws=1, tune=0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2 * X.nbytes


def test_a_deterministic_may_read_shapes_that_are_fixed_and_shapes_that_vary():
    with pm.Model() as model:
        b = pm.Normal("b", shape=2)
        pm.Deterministic("spread", b.repeat(3).reshape((2, -1)).repeat(2).reshape((2, -1)))
        pm.Deterministic("positives", b[b > 0].shape[0])
        pm.Bernoulli("y", logit_p=b, observed=[0, 1])
    draws = natively(model, draws=50)["posterior"]
    np.testing.assert_array_equal(draws["spread"], draws["b"].values[..., None].repeat(6, -1))
    np.testing.assert_array_equal(draws["positives"], (draws["b"].values > 0).sum(-1))

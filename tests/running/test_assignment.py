import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pymc.sampling import mcmc

from pymc_polyagamma import PolyaGammaGibbs, auto_assign
from pymc_polyagamma.core import resources
from tests.running import models

OPTIONS = {"draws": 30, "tune": 20, "chains": 2, "cores": 1, "random_seed": 1} | models.QUIET


def ours(model):
    _, chosen = mcmc.assign_step_methods(model)
    return {value.name for value in chosen.get(PolyaGammaGibbs, [])}


def entry_points():
    return pm.sample, pm.sampling.sample, mcmc.sample


@pytest.fixture
def calls(monkeypatch):
    """Stands in for PyMC's `sample`, and records its options and the variables that we bid for."""
    seen = []

    def sample(draws=1000, **options):
        seen.append((options, ours(pm.modelcontext(options.get("model")))))

    monkeypatch.setattr(pm, "sample", sample)
    return seen


def test_an_import_alone_changes_nothing():
    assert PolyaGammaGibbs in pm.step_methods.STEP_METHODS
    assert not any(hasattr(each, "__wrapped__") for each in entry_points())
    with models.regression() as model:
        assert ours(model) == set()


def test_as_a_call_and_as_nested_blocks():
    before = entry_points()
    with models.with_latent_trials() as model:
        with auto_assign():
            with auto_assign(False):
                assert ours(model) == set()
                assert entry_points() == before
            with auto_assign():
                assert tuple(each.__wrapped__ for each in entry_points()) == before
            assert ours(model) == {"beta"}
        assert ours(model) == set()
        auto_assign()
        try:
            assert ours(model) == {"beta"}
        finally:
            auto_assign(False)
        assert ours(model) == set()
    assert entry_points() == before


def test_it_bids_only_in_the_models_own_context_and_only_where_it_helps():
    model = models.regression()
    with auto_assign():
        assert ours(model) == set()
        with models.regression():
            assert ours(model) == set()
        with models.with_a_bend() as slower:
            assert ours(slower) == set()


def test_it_sees_that_a_model_has_changed():
    with auto_assign(), models.with_latent_trials() as model:
        assert ours(model) == {"beta"}
        pm.Potential("pull", -(pt.sort(model["beta"])[0] ** 2))
        assert ours(model) == set()


def test_a_whole_model_runs_as_whole_chains_with_any_options():
    model = models.regression()
    with auto_assign():
        options = {"target_accept": 0.95, "nuts_sampler": "numpyro", "polyagamma": {"boost": False}}
        assigned = pm.sample(model=model, **OPTIONS | options)
        assert len(models.beta(pm.sample(10, model=model, cores=3, **models.QUIET))) == 3
    expected = models.natively(model, boost=False, **OPTIONS)
    np.testing.assert_array_equal(models.beta(assigned), models.beta(expected))


def test_pymcs_own_function_uses_the_step_and_hands_it_options():
    imported_earlier = pm.sample
    with auto_assign(), models.regression() as model:
        assigned = imported_earlier(polyagamma={"boost": False}, target_accept=0.9, **OPTIONS)
    by_hand = models.with_step(model, PolyaGammaGibbs(model=model, boost=False))
    np.testing.assert_array_equal(models.beta(assigned), models.beta(by_hand))


def test_a_refused_model_reaches_pymc_as_it_was_called(calls):
    with auto_assign(), pm.Model():
        pm.Normal("y", pm.Normal("a"), observed=[1.0, 2.0])
        pm.sample(target_accept=0.9, chains=None, polyagamma={"boost": False})
    assert calls == [({"target_accept": 0.9, "chains": None}, set())]


def test_a_model_too_large_for_us_goes_to_pymc(calls, monkeypatch, caplog):
    monkeypatch.setattr(resources, "installed_memory", lambda: 100)
    with auto_assign(), models.regression():
        pm.sample()
    assert calls == [({}, set())]
    assert "would need" in caplog.text


def test_a_wrapper_that_was_kept_does_nothing_once_it_is_off(calls):
    with auto_assign():
        kept = pm.sample
    with models.regression():
        kept(tune=3)
    assert calls == [({"tune": 3}, set())]


@pytest.mark.parametrize("usage", ["step", "auto_assign"])
def test_bambi(usage):
    bmb = pytest.importorskip("bambi")
    import pandas as pd

    X, y = models.data()
    frame = pd.DataFrame({"y": y, "x": X[:, 1], "g": [f"g{i % 5}" for i in range(len(y))]})
    model = bmb.Model("y ~ x + (1|g)", frame, family="bernoulli")
    options = {"draws": 100, "tune": 100, "chains": 2, "cores": 1, "random_seed": 1}
    options["target_accept"] = 0.9
    if usage == "step":
        model.build()
        options["step"] = PolyaGammaGibbs(model=model.backend.model)
    with auto_assign(usage == "auto_assign"):
        idata = model.fit(**options, **models.QUIET)
    assert idata["sample_stats"]["scale_acceptance"].mean() > 0
    assert idata["posterior"]["x"].mean() > 0.5

    model.compute_log_likelihood(idata)
    loo = az.loo(idata)
    assert 1 < (loo.p if hasattr(loo, "elpd") else loo.p_loo) < 7
    model.predict(idata, data=frame.head(3))
    assert idata["posterior"]["p"].shape == (2, 100, 3)
    effect = bmb.interpret.comparisons(
        model, idata, contrast={"x": [-1.0, 1.0]}, conditional={"g": ["g0"]}
    )
    assert getattr(effect, "summary", effect)["estimate"].item() > 0.2


def test_a_scale_whose_coefficients_have_the_users_step_is_refused_with_the_way_out():
    imported_earlier = pm.sample
    with auto_assign(), pm.Model():
        u = pm.Normal("u", 0, pm.HalfNormal("sigma"), shape=2)
        pm.Bernoulli("y", logit_p=u + pm.Normal("a"), observed=[0, 1])
        with pytest.raises(ValueError, match=r"'sigma' also feeds.*'u'"):
            imported_earlier(step=pm.Slice([u], **models.UNCOMPILED), **models.QUIET)


def test_continuous_outcomes_alone_stay_with_nuts_unless_asked_for(calls):
    with pm.Model():
        pm.Normal("y", pm.Normal("beta"), pm.HalfNormal("sigma"), observed=[0.3, 1.2, 2.0])
        with auto_assign():
            assert pm.sample() is None
            with auto_assign(continuous=True):
                idata = pm.sample(20, **models.QUIET)
            assert pm.sample() is None
    assert idata["posterior"].attrs["step_library"] == "pymc_polyagamma"
    assert calls == [({}, set())] * 2

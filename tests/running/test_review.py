"""The check after a run, the failures before one, and what the warnings advise."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest

from pymc_polyagamma import NotConjugateError, PolyaGammaGibbs, auto_assign, explain
from pymc_polyagamma.core.chains import recipe, sampler
from pymc_polyagamma.core.families import formula
from pymc_polyagamma.core.families.formula import Formula
from pymc_polyagamma.core.formulas.expressions import select
from pymc_polyagamma.core.formulas.functions import exp
from pymc_polyagamma.graph.rounding import rounding_error
from pymc_polyagamma.reading import detect, detection
from pymc_polyagamma.reading.building.audit import Audit
from pymc_polyagamma.reading.factors import ModelGraph
from pymc_polyagamma.running.review import compare
from pymc_polyagamma.running.walk import StepPlan
from tests.running import models
from tests.running.models import natively, with_step


def counts():
    """The log mean is 3.0 ± 0.1, far from the start, about which a model is checked beforehand."""
    with pm.Model() as model:
        pm.Poisson("y", pt.exp(pm.Normal("a", 0, 3)), observed=[18, 22, 20, 19, 21])
    return model


def plant(monkeypatch, error):
    family = Formula.of(lambda x, y, rows: y * x - rows * exp(x) + rows * error(x), summed=(0, 1))
    monkeypatch.setattr(formula, "POISSON", family)


def in_processes(model, **options):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(StepPlan, "is_quicker_than_a_pipe", False)
        return with_step(model, cores=2, mp_ctx="fork", **options)


def on_an_executor(model, **options):
    with ThreadPoolExecutor(1) as executor:
        return natively(model, executor=executor, **options)


@pytest.mark.parametrize("fit", [natively, with_step, in_processes, on_an_executor])
@pytest.mark.parametrize(
    ("error", "said"),
    [
        (lambda x: select(x > 3.05, 3.05 - x, 0.0), "the log density changes by"),
        (lambda x: select(x > 3.05, -np.inf, 0.0), "a proposal that PyMC allows was rejected"),
    ],
)
def test_a_planted_error_is_an_error_that_keeps_the_draws(monkeypatch, fit, error, said):
    plant(monkeypatch, error)
    with pytest.raises(RuntimeError, match=f"is not PyMC's. For a, {said}.*`idata`") as caught:
        fit(counts(), draws=100)
    assert pickle.loads(pickle.dumps(caught.value)).idata["posterior"]["a"].shape == (2, 100)


def test_the_check_runs_beside_another_step(monkeypatch):
    plant(monkeypatch, lambda x: select(x > 2, 2 - x, 0.0))
    with counts() as model:
        rate = pm.Gamma("rate", 2, 1)
        steps = [pm.Slice([rate], **models.UNCOMPILED), PolyaGammaGibbs()]
    with pytest.raises(RuntimeError, match="is not PyMC's"):
        with_step(model, steps)


@pytest.mark.parametrize(("read", "whose"), [(False, "PyMC's density"), (True, "that was sampled")])
def test_a_draw_of_zero_density_is_found(read, whose):
    with counts() as model:
        pm.Potential("ceiling", pt.switch(model["a"] < 3.1, 0, -np.inf))
    ours = sampler.Sampler(detect(model if read else counts()).problem)
    audit, draws = Audit(ModelGraph(model), ours.problem, ()), np.array([[2.91], [3.02], [3.23]])
    assert f"{whose} is zero at a draw" in compare(audit, ours, draws, draws[:0])[0]


def separated():
    x = np.linspace(-3, 3, 40)
    pm.Bernoulli("y", 1 / (1 + pt.exp(-pm.Normal("b", 0, 300) * x)), observed=x > 0)


def outlier(link):
    """One failure where the probability rounds to 1."""
    x, y = np.append(np.linspace(-1, 1, 3000), 9), np.append(np.linspace(-1, 1, 3000) > 0, False)
    pm.Bernoulli("y", link(pm.Normal("b", 6, 0.01) * x), observed=y)


def vast_dispersion():
    alpha = pt.exp(pm.Normal("log_alpha", 33, 2))
    pm.NegativeBinomial("y", pt.exp(pm.Normal("a")), alpha, observed=[1, 4, 2, 0, 3])


def smooth_process():
    x = np.linspace(0, 1, 25)[:, None]
    kernel = pm.gp.cov.ExpQuad(1, pm.LogNormal("length", 1, 0.3))
    f = pm.gp.Latent(cov_func=kernel).prior("f", x, jitter=1e-13)
    pm.Bernoulli("y", logit_p=f, observed=x[:, 0] > 0.4)


def single_precision():
    X, y = models.data(20_000)
    eta = X.astype("float32") @ pm.Normal("b", 0, pm.HalfNormal("sigma"), shape=2)
    pm.Bernoulli("y", pm.math.invprobit(eta), observed=y)


@pytest.mark.parametrize(
    "write",
    [
        separated,
        lambda: outlier(pt.sigmoid),
        lambda: outlier(pm.math.invprobit),
        lambda: outlier(lambda x: 1 - pt.exp(-pt.exp(x / 10))),
        vast_dispersion,
        smooth_process,
        single_precision,
    ],
)
def test_rounding_and_overflow_raise_no_false_alarm(write, caplog):
    floats = "float32" if write is single_precision else "float64"
    with pytensor.config.change_flags(floatX=floats), pm.Model() as model:
        write()
        assert natively(model, draws=100)["posterior"].sizes["draw"] == 100
    assert "did not finish" not in caplog.text


def test_rounding_is_estimated_as_small_large_or_boundless():
    x = pt.dscalar()
    errors = [rounding_error(pt.log(1 - pt.sigmoid(x)), {x: at}, "float64") for at in (1, 30, 40)]
    assert errors[0] < 1e-12
    assert 1e-3 < errors[1] < 1
    assert errors[2] == np.inf
    assert rounding_error(pt.log(pt.maximum(x, 0)), {x: -0.3}, "float64") == 0


def fail(*arguments, **options):
    raise IndexError("a fault of ours")


FAULTS = {
    "reading": (detection, "choose_roles"),
    "laying out": (recipe, "find_groups"),
    "the search for the mode": (sampler, "find_origin"),
    "a chain's start": (sampler, "place_chain"),
}


@pytest.mark.parametrize("stage", FAULTS)
def test_a_failure_before_the_first_draw_is_a_refusal_and_pymc_takes_over(
    stage, monkeypatch, caplog
):
    monkeypatch.setattr(*FAULTS[stage], fail)
    model = models.regression()
    for fit in (natively, with_step):
        with pytest.raises(NotConjugateError, match=r"a fault of ours.*Use NUTS"):
            fit(model)
    assert ("refuses" in explain(model).summary) == (stage in ("reading", "laying out"))
    monkeypatch.setattr(pm, "sample", lambda draws, **options: "PyMC's result")
    with auto_assign():
        assert pm.sample(model=model) == "PyMC's result"
    assert "Leaving the model to PyMC" in caplog.text


def rare_events():
    with pm.Model() as model:
        pm.Binomial("y", 10**6, logit_p=pm.Normal("a", 0, 10), observed=1)
    return model


@pytest.mark.parametrize(
    ("options", "remedy"),
    [
        ({}, "Leave `boost` at the default."),
        ({"tune": 5}, "Leave `boost` and `tune` at the default."),
    ],
)
def test_advice_names_only_the_options_that_were_changed(options, remedy, caplog):
    natively(rare_events(), draws=200, boost=False, compute_convergence_checks=True, **options)
    assert remedy in caplog.text
    assert "The worst is 'a'" in caplog.text


@pytest.mark.parametrize("fit", [natively, with_step])
def test_divergences_bring_no_advice_on_options_of_nuts(fit, caplog):
    with pm.Model() as model:
        a = pm.Normal("a")
        pm.Poisson("y", pt.exp(a), observed=[0, 1])
        pm.Potential("cliff", -1e9 * pt.maximum(a, 0) ** 2)
    fit(model, draws=500, compute_convergence_checks=True)
    assert "of the trajectories diverged" in caplog.text
    assert "target_accept" not in caplog.text


def test_elements_have_the_users_names():
    with pm.Model() as model:
        L, *_ = pm.LKJCholeskyCov("L", n=2, eta=2, sd_dist=pm.Exponential.dist(1, shape=2))
        logits = L @ pm.Normal("z", shape=2) + pm.Dirichlet("w", np.ones(3))[:2]
        pm.Bernoulli("y", logit_p=logits, observed=[0, 1])
    problem = detect(model).problem
    labels = {problem.label(position) for position in range(problem.size)}
    assert labels == {"z[0]", "z[1]", "L[0]", "L[1]", "L[2]", "w"}

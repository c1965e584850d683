"""Each driver, on the kinds of model that have other priors or no Pólya-Gamma form."""

import numpy as np
import pymc as pm
import pytest

from pymc_polyagamma import NotConjugateError, PolyaGammaGibbs, auto_assign, compare_samplers
from tests.reading.oracle import build
from tests.running.kinds import KINDS, laplace_slope, poisson
from tests.running.models import TRANSFORMED, UNCOMPILED, assert_lp_is_pymcs, natively, with_step


@pytest.fixture(scope="module", params=KINDS)
def model(request):
    return build(request.param)


@pytest.mark.parametrize("run", [natively, with_step])
def test_both_drivers_move_every_variable_and_give_pymcs_lp(model, run):
    idata = run(model, **TRANSFORMED)
    assert set(idata["sample_stats"]) == {"boost_acceptance", "scale_acceptance", "diverging", "lp"}
    for rv in model.free_RVs:
        draws = idata["posterior"][rv.name]
        assert draws.dtype == rv.dtype
        assert draws.std("draw").max() > 0
    assert_lp_is_pymcs(model, idata)


def test_a_comparison_runs_each_sampler_or_says_why_not(model):
    samplers = ("polyagamma", "laplace")
    result = compare_samplers(model, samplers, cores=1, random_seed=1, progressbar=False)
    ours, approximate = result.table["status"]
    assert ours == "ok"
    has_jumps = "included" in model or "change" in model
    assert "indicator" in approximate if has_jumps else approximate == "approximation"


def test_a_slope_may_still_be_given_to_nuts():
    with build(laplace_slope) as model:
        steps = [PolyaGammaGibbs(), pm.NUTS([model["slope"]], **UNCOMPILED)]
    idata = with_step(model, steps)
    assert idata["sample_stats"]["tree_depth"].min() > 0
    assert all(idata["posterior"][name].std("draw").min() > 0 for name in ("a", "slope"))


def test_options_for_nuts_may_stay_where_it_no_longer_runs(caplog):
    model = build(laplace_slope)
    assert with_step(model, target_accept=0.9)["posterior"].equals(with_step(model)["posterior"])
    assert "`target_accept`, which had no effect" in caplog.text


PUBLISHED = {"polyagamma": {"boost": False}}


@pytest.mark.parametrize(
    "run",
    [
        lambda: PolyaGammaGibbs(boost=False),
        lambda: natively(None, boost=False),
        lambda: natively(None, **PUBLISHED),
        lambda: natively(None, boost=False, callback=print),
    ],
)
def test_the_published_sampler_refuses_poisson(run):
    with build(poisson), pytest.raises(NotConjugateError, match=r"'y'.* no Pólya-Gamma form"):
        run()


def test_a_comparison_says_why_the_published_sampler_failed():
    samplers = ("polyagamma", "polyagamma-plain")
    result = compare_samplers(build(poisson), samplers, 50, random_seed=1, progressbar=False)
    assert "no Pólya-Gamma form" in result.table.loc["polyagamma-plain", "status"]


def test_auto_assign_leaves_poisson_to_pymc_if_asked_for_the_published_sampler(monkeypatch, caplog):
    monkeypatch.setattr(pm, "sample", lambda draws, **options: options)
    with auto_assign(), build(poisson):
        assert pm.sample(tune=3, **PUBLISHED) == {"tune": 3}
    assert "no Pólya-Gamma form" in caplog.text


def test_the_published_sampler_leaves_a_slope_beside_a_step_of_the_users():
    with build(laplace_slope) as model:
        step = pm.Slice([model["slope"]], **UNCOMPILED)
    idata = natively(model, step=step, boost=False, tune=20, cores=1)
    assert np.isnan(idata["sample_stats"]["boost_acceptance"]).all()
    assert idata["posterior"]["a"].std() > 0

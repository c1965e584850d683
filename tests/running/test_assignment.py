import pymc as pm
import pytest
from pymc.sampling.mcmc import assign_step_methods

from pymc_polyagamma import PolyaGammaGibbs, auto_assign
from tests.running import models


def ours(model):
    _, chosen = assign_step_methods(model)
    return {value.name for value in chosen.get(PolyaGammaGibbs, [])}


def test_an_import_alone_changes_nothing():
    assert PolyaGammaGibbs in pm.step_methods.STEP_METHODS
    with models.regression() as model:
        assert ours(model) == set()


def test_as_a_call_and_as_nested_blocks():
    with models.with_a_poisson() as model:
        with auto_assign():
            with auto_assign(False):
                assert ours(model) == set()
            assert ours(model) == {"beta"}
        assert ours(model) == set()
        auto_assign()
        try:
            assert ours(model) == {"beta"}
        finally:
            auto_assign(False)
        assert ours(model) == set()


def test_it_declines_without_the_models_own_context():
    model = models.regression()
    with auto_assign():
        assert ours(model) == set()
        with models.regression():
            assert ours(model) == set()


def test_it_sees_that_a_model_has_changed():
    with auto_assign(), models.with_a_poisson() as model:
        assert ours(model) == {"beta"}
        pm.Potential("pull", -(model["beta"] ** 4).sum())
        assert ours(model) == set()


def test_plain_sample_uses_the_step_and_hands_it_options():
    options = {"draws": 30, "tune": 20, "chains": 2, "cores": 1, "random_seed": 1}
    with auto_assign(), models.regression() as model:
        assigned = pm.sample(polyagamma={"boost": False}, **options, **models.QUIET)
    by_hand = models.with_step(model, PolyaGammaGibbs(model=model, boost=False))
    assert (models.beta(assigned) == models.beta(by_hand)).all()


@pytest.mark.parametrize("usage", ["step", "auto_assign"])
def test_bambi(usage):
    bmb = pytest.importorskip("bambi")
    import pandas as pd

    X, y = models.data()
    frame = pd.DataFrame({"y": y, "x": X[:, 1], "g": [f"g{i % 5}" for i in range(len(y))]})
    model = bmb.Model("y ~ x + (1|g)", frame, family="bernoulli")
    options = {"draws": 100, "tune": 100, "chains": 2, "cores": 1, "random_seed": 1}
    if usage == "step":
        model.build()
        options["step"] = PolyaGammaGibbs(model=model.backend.model)
    with auto_assign(usage == "auto_assign"):
        idata = model.fit(**options, **models.QUIET)
    assert "diverging" not in idata["sample_stats"]
    assert idata["posterior"]["x"].mean() > 0.5

    model.predict(idata, data=frame.head(3))
    assert idata["posterior"]["p"].shape == (2, 100, 3)
    effect = bmb.interpret.comparisons(
        model, idata, contrast={"x": [-1.0, 1.0]}, conditional={"g": ["g0"]}
    )
    assert getattr(effect, "summary", effect)["estimate"].item() > 0.2


def test_a_scale_whose_coefficients_have_the_users_step_is_refused_with_the_way_out():
    with auto_assign(), pm.Model():
        u = pm.Normal("u", 0, pm.HalfNormal("sigma"), shape=2)
        pm.Bernoulli("y", logit_p=u + pm.Normal("a"), observed=[0, 1])
        with pytest.raises(ValueError, match=r"'sigma' is a scale.*'u' went to another step"):
            pm.sample(step=pm.Slice([u], compile_kwargs={"mode": "FAST_COMPILE"}), **models.QUIET)

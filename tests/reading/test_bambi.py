import numpy as np
import pandas as pd
import pymc as pm
import pytest
from pymc.distributions.transforms import ordered

from pymc_polyagamma.errors import NotConjugateError
from pymc_polyagamma.reading import detect
from tests.reading.oracle import N, X, check, counts, group, labels, x, y

bambi = pytest.importorskip("bambi")

DATA = pd.DataFrame(
    {
        "y": y,
        "count": counts,
        "n": counts + 2,
        "share": (counts + 2) / 9,
        "label": np.array(list("abc"))[labels],
        "rank": pd.Categorical(group, ordered=True),
        "g": np.array(list("pqrs"))[group],
        "x": x,
        "w": X[:, 0],
        "t": np.linspace(0, 1, N),
    }
)
# Above a threshold of 3, PyMC's own 1 − exp(−exp(x)) has too few digits to check ours.
LOW = bambi.Prior("Normal", mu=np.array([-1.5, -0.5, 0.5]), sigma=1, transform=ordered)


@pytest.fixture(autouse=True)
def _bambi_can_build_an_hsgp(monkeypatch):
    """Bambi 0.21 passes `drop_first=False`, an argument that PyMC 6.5 no longer has."""
    original = pm.gp.HSGP.__init__

    def without_it(self, *arguments, drop_first=False, **options):
        assert not drop_first
        original(self, *arguments, **options)

    monkeypatch.setattr(pm.gp.HSGP, "__init__", without_it)


def built(formula, family, **options):
    model = bambi.Model(formula, DATA, family=family, **options)
    model.build()
    return model.backend.model


@pytest.mark.parametrize(
    ("formula", "family", "options"),
    [
        ("y ~ x + offset(w) + (x|g)", "bernoulli", {}),
        ("y ~ bs(t, df=4) + hsgp(x, m=5, c=2)", "bernoulli", {"auto_scale": False}),
        ("y ~ 0 + hsgp(x, by=label, m=4, c=2)", "bernoulli", {}),
        ("p(count, n) ~ x + (1|g)", "binomial", {"noncentered": False}),
        ("count ~ x + label + offset(w) + (1|g)", "negativebinomial", {}),
        ("label ~ x + w + (1|g)", "categorical", {}),
    ],
)
def test_bambi_models_are_taken_whole(formula, family, options):
    check(built(formula, family, **options))


def test_sparse_group_terms(monkeypatch):
    monkeypatch.setattr(bambi.config, "SPARSE_DOT", True)
    check(built("y ~ x + (x|g)", "bernoulli"))


@pytest.mark.parametrize(
    ("formula", "family", "options"),
    [
        ("y ~ x", "bernoulli", {"link": "probit"}),
        ("p(count, n) ~ x", "binomial", {"link": "cloglog"}),
        ("count ~ x + offset(w) + (1|g)", "poisson", {}),
        ("rank ~ x + (1|g)", "cumulative", {}),
        ("rank ~ x", "cumulative", {"link": "probit"}),
        ("rank ~ t", "cumulative", {"link": "cloglog", "priors": {"threshold": LOW}}),
        ("rank ~ x", "sratio", {}),
        ("weighted(count, t) ~ x", "negativebinomial", {}),
        ("weighted(count, t) ~ x", "poisson", {}),
        ("count ~ x", "zero_inflated_poisson", {}),
        ("p(count, n) ~ x", "zero_inflated_binomial", {}),
        (("count ~ x", "psi ~ w"), "zero_inflated_negativebinomial", {}),
        (("count ~ x", "psi ~ w"), "hurdle_poisson", {}),
        ("count ~ x", "hurdle_negativebinomial", {}),
        (("count ~ x", "psi ~ w"), "hurdle_lognormal", {}),
        (("count ~ x", "alpha ~ w"), "negativebinomial", {}),
        ("p(count, n) ~ x", "beta_binomial", {}),
    ],
)
def test_families_without_omega_are_taken_whole(formula, family, options):
    model = built(bambi.Formula(*np.atleast_1d(formula).tolist()), family, **options)
    assert check(model).problem.systems[0].size


def test_any_priors_are_taken():
    priors = {
        "Intercept": bambi.Prior("Cauchy", alpha=0, beta=10),
        "x": bambi.Prior("Laplace", mu=0, b=1),
        "w": bambi.Prior("HalfNormal", sigma=1),
        "1|g": bambi.Prior("Normal", mu=0, sigma=bambi.Prior("Uniform", lower=0, upper=5)),
    }
    check(built("y ~ x + w + (1|g)", "bernoulli", priors=priors))


@pytest.mark.parametrize(
    ("formula", "family"),
    [
        ("count ~ x + (1|g)", "gaussian"),
        ("weighted(w, t) ~ x", "gaussian"),
        ("w ~ x", "t"),
        ("w ~ x", "laplace"),
        ("w ~ x", "asymmetriclaplace"),
        ("n ~ x", "exponential"),
        ("n ~ x", "weibull"),
        ("share ~ x", "beta"),
    ],
)
def test_a_continuous_family_is_taken_but_not_by_default_under_auto_assign(formula, family):
    check(model := built(formula, family), tolerance=1e-6)
    with pytest.raises(NotConjugateError, match="no discrete outcome"):
        detect(model, needs_discrete=True)

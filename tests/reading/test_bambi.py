import numpy as np
import pandas as pd
import pytest

from pymc_polyagamma.errors import NotConjugateError
from pymc_polyagamma.reading import detect
from tests.reading.oracle import N, X, check, counts, group, labels, x, y

bambi = pytest.importorskip("bambi")

DATA = pd.DataFrame(
    {
        "y": y,
        "count": counts,
        "n": counts + 2,
        "label": np.array(list("abc"))[labels],
        "g": np.array(list("pqrs"))[group],
        "x": x,
        "w": X[:, 0],
        "t": np.linspace(0, 1, N),
    }
)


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


@pytest.mark.parametrize("link", ["probit", "cloglog"])
def test_other_links_are_refused(link):
    with pytest.raises(NotConjugateError, match="not exactly the logistic sigmoid"):
        detect(built("y ~ x", "bernoulli", link=link))


def test_weighted_responses_are_refused():
    with pytest.raises(NotConjugateError, match="Weighted"):
        detect(built("weighted(count, t) ~ x", "negativebinomial"))

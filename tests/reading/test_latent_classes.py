"""Many units in a few classes, whose members share the terms of their densities."""

import json

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats
from scipy.special import expit, logsumexp, softmax

import pymc_polyagamma as pg
from pymc_polyagamma.core.plain_density import log_density
from pymc_polyagamma.reading import detect
from pymc_polyagamma.running.starts import state_at
from tests.posteriors.agreement import QUIET
from tests.reading.oracle import pymc_density

UNITS, ITEMS = 60, 3
_rng = np.random.default_rng(0)
ANSWERS, LEVELS = _rng.integers(2, size=(UNITS, ITEMS)), _rng.integers(3, size=(UNITS, ITEMS))
POINTS, IS_ASKED = _rng.normal(size=(UNITS, 2)), _rng.random((UNITS, ITEMS)) < 0.8
IS_ASKED[0] = False
SKILLS, SCALES = np.array([[0, 1, 0], [1, 1, 0]]), np.array([[1.0, 0.6], [2.0, 1.5]])


def table(sigma=1.0):
    return pm.Normal("b", 0, sigma, shape=(2, ITEMS))


def log_answers(logits):
    return -np.logaddexp(0, np.where(ANSWERS, -logits, logits))


def log_negative_binomial(alpha):
    """With a mean of 2, for counts up to 2, in a form that keeps its digits at a vast alpha."""
    steps = [0 * alpha, -np.log1p(2 / alpha), -np.log1p(1 / (alpha + 1)) - np.log1p(2 / alpha)]
    return np.choose(LEVELS, steps) + (LEVELS > 0) * np.log(2) - alpha * np.log1p(2 / alpha)


def long_format(z):
    unit, item = np.nonzero(IS_ASKED)
    pm.Bernoulli("y", logit_p=table()[z[unit], item], observed=ANSWERS[IS_ASKED])


def skills(z):
    slip, guess = pt.sigmoid(table())[0], pt.sigmoid(pm.modelcontext(None)["b"])[1]
    pm.Bernoulli("y", (SKILLS * (1 - slip) + (1 - SKILLS) * guess)[z], observed=ANSWERS)


def covariances(b):
    return [np.diag(own) + np.exp(x) * np.ones((2, 2)) for own, x in zip(SCALES, b, strict=True)]


def own_covariances(z):
    b = table()
    own = pt.stack([np.diag(SCALES[k]) + pt.exp(b[k, 2]) * np.ones((2, 2)) for k in range(2)])
    pm.MvNormal("y", b[z, :2], own[z], observed=POINTS)


def one_covariance(z):
    b = table()
    pm.MvNormal("y", b[z, :2], np.diag(SCALES[0]) + pt.exp(b[0, 2]), observed=POINTS)


def _chances(b):
    return np.stack([b, 0 * b, -b], axis=-1)


# How each is written, and each unit's log likelihood in class k, given the table b.
MODELS = {
    "logits": (
        lambda z: pm.Bernoulli("y", logit_p=table()[z], observed=ANSWERS),
        lambda b, k: log_answers(b[k]).sum(1),
    ),
    "long format": (long_format, lambda b, k: (log_answers(b[k]) * IS_ASKED).sum(1)),
    "skills": (skills, lambda b, k: log_answers(np.where(SKILLS[k], -b[0], b[1])).sum(1)),
    "chances that may leave their range": (
        lambda z: pm.Bernoulli("y", (0.5 + table() / 4)[z], observed=ANSWERS),
        lambda b, k: np.nan_to_num(
            stats.bernoulli.logpmf(ANSWERS, 0.5 + b[k] / 4).sum(1), nan=-np.inf
        ),
    ),
    "binomial": (
        lambda z: pm.Binomial("y", 2, logit_p=table()[z], observed=LEVELS),
        lambda b, k: stats.binom.logpmf(LEVELS, 2, expit(b[k])).sum(1),
    ),
    "counts": (
        lambda z: pm.Poisson("y", pt.exp(table()[z]), observed=LEVELS),
        lambda b, k: (LEVELS * b[k] - np.exp(b[k])).sum(1),
    ),
    "dispersions": (
        lambda z: pm.NegativeBinomial("y", mu=2, alpha=pt.exp(table())[z], observed=LEVELS),
        lambda b, k: log_negative_binomial(np.exp(b[k])).sum(1),
    ),
    "levels": (
        lambda z: pm.Categorical(
            "y", pt.special.softmax(table()[..., None] * [1, 0, -1], axis=-1)[z], observed=LEVELS
        ),
        lambda b, k: np.log(softmax(_chances(b[k]), -1))[np.arange(ITEMS), LEVELS].sum(1),
    ),
    "one covariance": (
        one_covariance,
        lambda b, k: stats.multivariate_normal.logpdf(POINTS, b[k, :2], covariances(b[:, 2])[0]),
    ),
    "own covariances": (
        own_covariances,
        lambda b, k: stats.multivariate_normal.logpdf(POINTS, b[k, :2], covariances(b[:, 2])[k]),
    ),
}
NEAR = np.array([[0.3, -0.8, 1.1], [-0.4, 0.9, 0.2]])
# In the first class, a chance rounds to 0 or 1, a mean overflows, or a range is left.
FAR = {"logits": [60, -800], "long format": [60], "counts": [800, -800], "dispersions": [40]}
FAR["chances that may leave their range"] = [3]


def classes(write):
    with pm.Model() as model:
        write(pm.Categorical("z", [0.4, 0.6], shape=UNITS))
    return model


@pytest.mark.parametrize("name", MODELS)
def test_the_marginal_and_the_labels_are_exact(name):
    write, likelihood = MODELS[name]
    found, gaps = detect(classes(write)), []
    assert not found.left
    [system], [imputer] = found.problem.systems, found.imputers
    for b in [
        0 * NEAR,
        NEAR,
        *(NEAR + np.array([[x, 0, 0], [0, 0, 0]]) for x in FAR.get(name, ())),
    ]:
        state = state_at(found.problem, found.initial_point | {"b": b})
        with np.errstate(all="ignore"):
            logs = np.log([[0.4], [0.6]]) + np.array([likelihood(b, 0), likelihood(b, 1)])
            gaps.append(log_density(system, state) - logsumexp(logs, 0).sum() + (b**2).sum() / 2)
        p = softmax(logs, 0)[1]
        ones = imputer.draw(np.tile(state, (500, 1)), np.random.default_rng(0)).sum(0)
        assert (
            min(stats.binom.cdf(ones, 500, p).min(), stats.binom.sf(ones - 1, 500, p).min()) > 1e-5
        )
    np.testing.assert_allclose(gaps, gaps[0], rtol=0, atol=1e-7)


@pytest.mark.parametrize(
    "name", [x for x in MODELS if "covariance" not in x and x != "dispersions"]
)
def test_a_row_has_an_input_for_each_class_and_not_for_each_answer(name):
    [system] = detect(classes(MODELS[name][0])).problem.systems
    [rows] = system.likelihoods
    assert len(rows.predictors) + len(rows.givens) <= 5
    assert system.values.size < UNITS


def test_labels_that_are_not_stored_are_drawn_only_when_lp_is_read(monkeypatch):
    model, counts = classes(MODELS["logits"][0]), []
    kind = type(detect(model).imputers[0])
    draw = kind.draw
    monkeypatch.setattr(kind, "draw", lambda *x: counts.append(len(x[1])) or draw(*x))
    idata = pg.sample(400, chains=2, var_names=["b"], model=model, **QUIET)
    assert 400 not in counts
    b, lp = (
        idata["posterior"]["b"].values.reshape(800, 2, ITEMS),
        idata["sample_stats"]["lp"].values,
    )
    assert counts.count(400) == 2
    # Given b, each unit adds its log joint density in a class that is drawn by its chance.
    logs = np.log([[0.4], [0.6]]) + [[log_answers(x).sum(1) for x in each] for each in b]
    p, gap = softmax(logs, 1), logs[:, 1] - logs[:, 0]
    mean = (p * logs).sum((1, 2)) + stats.norm.logpdf(b).sum((1, 2))
    scores = (lp.ravel() - mean) / np.sqrt((p.prod(1) * gap**2).sum(1))
    assert abs(scores.mean()) < 4.5 / np.sqrt(800)
    assert abs(scores.var() - 1) < 4.5 * np.sqrt(3 / 800)


def test_labels_are_drawn_for_a_deterministic_that_needs_them():
    with classes(MODELS["logits"][0]) as model:
        pm.Deterministic("size", model["z"].sum())
    whole, part = (
        pg.sample(50, chains=2, var_names=names, model=model, **QUIET)
        for names in (None, ["b", "size"])
    )
    np.testing.assert_array_equal(part["posterior"]["size"], whole["posterior"]["z"].values.sum(-1))
    point = {name: whole["posterior"][name].values[1, 7] for name in "bz"}
    np.testing.assert_allclose(part["sample_stats"]["lp"][1, 7], pymc_density(model)(point))


def test_a_count_of_zero_does_not_hide_a_mean_that_is_out_of_range():
    with pm.Model(check_bounds=False) as model:
        z = pm.Categorical("z", [0.4, 0.6], shape=UNITS)
        pm.Poisson("y", (2 + table())[z], observed=LEVELS)
    found = detect(model)
    state = state_at(found.problem, found.initial_point | {"b": np.array([[-3, 0, 0], [0, 0, 0]])})
    assert found.imputers[0].draw(np.tile(state, (50, 1)), np.random.default_rng(0)).all()


@pytest.mark.parametrize(("rows", "is_sharp"), [(600, True), (4, False)])
def test_a_spread_that_many_rows_fix_moves_by_gradients_too(rows, is_sharp):
    y = np.random.default_rng(0).normal(np.resize([-2, 2], rows))
    with pm.Model() as model:
        z = pm.Categorical("z", pm.Dirichlet("w", np.ones(2)), shape=rows)
        pm.Normal("y", pm.Normal("means", [-2, 2], 3)[z], pm.HalfNormal("sd"), observed=y)
    steps = json.loads(pg.sample(20, chains=1, model=model, **QUIET)["posterior"].attrs["steps"])
    moved = {x["variables"] for x in steps if x["step"] in ("HMC", "NUTS")}
    assert {"sd" in variables for variables in moved} == {is_sharp}

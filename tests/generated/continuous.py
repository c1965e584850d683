"""The grammar's continuous likelihoods, and its discrete unknowns. Each returns a `Law`."""

import numpy as np

from tests.generated import priors
from tests.generated.law import Law
from tests.generated.predictors import filled, mean, predictor, probability
from tests.generated.script import Table, UnfitError


def _sigma(script):
    return priors.positive(script, "noise")


SPREADS = Table(
    "spread",
    {
        "unknown": (12, _sigma),
        "fixed": (4, lambda s: "0.7"),
        "known for each row": (2, lambda s: s.data("se", np.resize([0.4, 1.5, 0.9], s.rows))),
        "by arm": (2, lambda s: filled(s, priors.positive(s, "noises", shape=2) + "[{g}]")),
        "times a weight": (
            1,
            lambda s: f"{_sigma(s)} * {s.data('u', np.resize([1, 3.0], s.rows))}",
        ),
        "regression": (2, lambda s: filled(s, "pt.exp({c} * {v})", 0, 0.5)),
        "from a precision": (1, lambda s: f"1 / pt.sqrt({priors.positive(s, 'tau')})"),
    },
)


def _location(script, distribution, draw, mu=None, prefix=""):
    sigma = script.define("sd", script.pick(SPREADS)(script))
    mu = mu or predictor(script)
    script.require(f"np.isfinite({mu}) & ({sigma} > 0.02)")
    return Law(distribution, f"{prefix}mu={mu}, sigma={sigma}", draw.format(mu=mu), is_real=True)


def normal(script, mu=None):
    return _location(script, "Normal", "rng.normal({mu}, sd, rows)", mu)


def student(script):
    nu = script.one_of("nu", "4", None) or f"1 + {priors.positive(script, 'nu', 8)}"
    draw = f"{{mu}} + sd * rng.standard_t({nu}, rows)"
    return _location(script, "StudentT", draw, prefix=f"nu={nu}, ")


def _positive(script, distribution, arguments, draw):
    shape = priors.positive(script, "shape", 3) if "shape" in arguments else "1"
    script.require(f"({mean(script)} > 1e-3) & ({shape} > 0.4)")
    return Law(distribution, *(x.format(shape=shape) for x in (arguments, draw)), is_real=True)


def gamma(script):
    draw = "rng.gamma({shape}, mu / {shape}, rows)"
    return _positive(script, "Gamma", "alpha={shape}, beta={shape} / mu", draw)


def weibull(script):
    return _positive(script, "Weibull", "alpha={shape}, beta=mu", "mu * rng.weibull({shape}, rows)")


def exponential(script):
    return _positive(script, "Exponential", "lam=1 / mu", "rng.exponential(mu, rows)")


def log_normal(script):
    return _location(script, "LogNormal", "rng.lognormal({mu}, sd, rows)")


def beta(script):
    kappa, p = priors.positive(script, "kappa", 10), probability(script)
    a, b = f"{p} * {kappa}", f"(1 - {p}) * {kappa}"
    script.require(f"({a} > 0.3) & ({b} > 0.3)")
    return Law("Beta", f"alpha={a}, beta={b}", f"rng.beta({a}, {b}, rows)", is_real=True)


def laplace(script):
    scale, eta = _sigma(script), predictor(script)
    script.require(f"np.isfinite({eta})")
    return Law("Laplace", f"mu=eta, b={scale}", f"rng.laplace(eta, {scale}, rows)", is_real=True)


def censored(law, upper):
    draw = f"np.minimum({law.draw}, {upper})"
    return Law("Censored", f"{law.dist}, lower=None, upper={upper}", draw, is_scalar=False)


def truncated_normal(script):
    law = normal(script)
    script.require("eta > -1 - 3 * sd")
    draw = "stats.truncnorm.rvs((-1 - eta) / sd, np.inf, eta, sd, rows, random_state=rng)"
    return Law("TruncatedNormal", f"{law.arguments}, lower=-1", draw, is_scalar=False)


def hurdle_log_normal(script):
    psi, law = priors.unit(script, "psi"), log_normal(script)
    draw = f"rng.binomial(1, {psi}, rows) * {law.draw}"
    return Law("HurdleLogNormal", f"psi={psi}, {law.arguments}", draw, is_scalar=False)


CONTINUOUS = {
    "Normal": (22, normal),
    "StudentT": (4, student),
    "Gamma": (3, gamma),
    "Exponential": (1, exponential),
    "Weibull": (1.5, weibull),
    "LogNormal": (2, log_normal),
    "Beta": (2.5, beta),
    "Laplace": (1, laplace),
    "Censored Normal": (1.5, lambda s: censored(normal(s), 1.0)),
    "Censored Weibull": (1.5, lambda s: censored(weibull(s), 4.0)),
    "TruncatedNormal": (1, truncated_normal),
    "HurdleLogNormal": (1, hurdle_log_normal),
}


def _count(script, name, distribution, arguments, draw, states):
    if name in script.unknowns:
        raise UnfitError
    script.supports[name] = states
    return script.declare(name, "whole number", distribution, arguments, draw, 0)


def _label(script, shape=None):
    weights = script.one_of("label", "np.array([0.5, 0.3, 0.2])", None)
    weights = weights or priors.simplex(script, "weights3", 3)
    draw = f"rng.choice(3, {shape}, p={weights})"
    return _count(script, "label", "Categorical", f"{weights}, shape={shape}", draw, range(3))


def _change_point(script):
    last = script.one_of("last", 4, 12, 30)
    draw = f"rng.integers(1, {last + 1})"
    when = _count(script, "when", "DiscreteUniform", f"1, {last}", draw, range(1, last + 1))
    index = script.data("index", np.arange(script.rows))
    return filled(script, f"pt.switch({index} >= {when}, {{a}}, {{b}})")


def _table(script, label):
    return filled(script, f"pt.stack([{{a}} - 1, {{a}}, {{a}} + {{h}}])[{label}]")


STRUCTURES = Table(
    "discrete unknown",
    {
        "change point": (4, _change_point),
        "index into a table": (2, lambda s: _table(s, _label(s))),
        "class of each unit": (3, lambda s: _table(s, _label(s, 2) + "[{g}]")),
        "power": (1, lambda s: filled(s, "{a} + {b} * (0.5 * {v}) ** " + _label(s))),
    },
)


def with_discrete_unknown(script):
    script.define("eta", script.pick(STRUCTURES)(script))
    script.require("abs(eta) < 8")
    kind = script.one_of("kind", "Normal", "Poisson", "Bernoulli")
    if kind == "Normal":
        return normal(script, "eta")
    if kind == "Poisson":
        return Law(kind, "mu=pt.exp(eta)", "rng.poisson(np.exp(eta), rows)")
    return Law(kind, "logit_p=eta", "rng.binomial(1, pm.math.invlogit(eta), rows)")


# Their probabilities beyond 34 are too small for any run to notice.
TRIALS_PRIORS = Table(
    "prior of the trials",
    {
        "Poisson": (3, ("Poisson", "{m}", "rng.poisson({m})")),
        "NegativeBinomial": (
            2,
            ("NegativeBinomial", "mu={m}, alpha=9", "rng.negative_binomial(9, 9 / (9 + {m}))"),
        ),
        "DiscreteUniform": (2, ("DiscreteUniform", "0, 34", "rng.integers(35)")),
        "Binomial": (1, ("Binomial", "34, {m} / 10", "rng.binomial(34, {m} / 10)")),
    },
)


def unknown_trials(script):
    distribution, *texts = script.pick(TRIALS_PRIORS)
    level = script.one_of("level", "6", None) if "{m}" in texts[0] else "6"
    level = level or f"(2 + 5 * {priors.unit(script, 'level')})"
    _count(script, "trials", distribution, *(x.format(m=level) for x in texts), range(35))
    p = probability(script)
    return Law("Binomial", f"n=trials, p={p}", "rng.binomial(trials, p, rows)", is_scalar=False)

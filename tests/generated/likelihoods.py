"""The grammar's likelihoods. Each writes its parameters, and returns a `Law`."""

import numpy as np

from tests.generated import continuous, priors
from tests.generated.law import Law
from tests.generated.predictors import filled, mean, predictor, probability
from tests.generated.script import Table

TRIALS = Table(
    "trials",
    {
        "ten": (5, [10]),
        "varied": (5, [3, 12, 1, 25]),
        "many": (1, [400, 900]),
        "some zero": (1, [6, 0, 9]),
    },
)


def _trials(script):
    return script.data("n", np.resize(script.pick(TRIALS, "n"), script.rows))


def _dispersion(script):
    fixed = script.one_of("alpha", None, None, None, "2.5", "20")
    return fixed or priors.positive(script, "alpha", 4)


def bernoulli(script):
    return Law("Bernoulli", f"p={probability(script)}", "rng.binomial(1, p, rows)")


def bernoulli_by_logit(script):
    draw = "rng.binomial(1, pm.math.invlogit(eta), rows)"
    script.require(f"np.isfinite({predictor(script, 0, 1.5)})")
    return Law("Bernoulli", "logit_p=eta", draw)


def binomial(script):
    arguments = f"n={_trials(script)}, p={probability(script)}"
    return Law("Binomial", arguments, "rng.binomial(n, p, rows)", "stats.binom, (n, p)")


def poisson(script, mu=None):
    mu = mu or mean(script)
    return Law("Poisson", f"mu={mu}", f"rng.poisson({mu}, rows)", f"stats.poisson, ({mu},)")


def negative_binomial(script, mu=None, alpha=None):
    alpha = alpha or _dispersion(script)
    mu = mu or mean(script)
    script.require(f"({mu} > 1e-8) & ({alpha} > 0.05)")
    own = f"{alpha}, {alpha} / ({alpha} + {mu})"
    draw = f"rng.negative_binomial({own}, rows)"
    return Law("NegativeBinomial", f"mu={mu}, alpha={alpha}", draw, f"stats.nbinom, ({own})")


def geometric(script):
    script.require(f"{probability(script)} > 1e-3")
    return Law("Geometric", "p=p", "rng.geometric(p, rows)", "stats.geom, (p,)")


def beta_binomial(script, kappa=None):
    kappa = kappa or priors.positive(script, "kappa", 10)
    n, p = _trials(script), probability(script)
    alpha, beta = f"{p} * {kappa}", f"(1 - {p}) * {kappa}"
    script.require(f"({alpha} > 0.01) & ({beta} > 0.01)")
    draw = f"rng.binomial(n, rng.beta({alpha}, {beta}, rows))"
    return Law("BetaBinomial", f"n={n}, alpha={alpha}, beta={beta}", draw)


def vague_beta_binomial(script):
    return beta_binomial(script, f"pt.exp({priors.normal(script, 'log_kappa', 0, 10)})")


def _softmax(script, template):
    script.data("zero", np.zeros(script.rows))
    logits = f"pt.stack([zero, {filled(script, template)}], axis=-1)"
    return f"pm.math.softmax({logits}, axis=-1)"


SHARES = Table(
    "shares",
    {
        "simplex": (4, lambda script: priors.simplex(script, "shares", 3)),
        "softmax": (6, lambda script: _softmax(script, "zero + {eta}, {c} * {v}")),
        "option that may be closed": (
            1.5,
            lambda script: _softmax(
                script, "{t} * {b} * {x}, zero + pt.switch({t} > 0, -1, -np.inf)"
            ),
        ),
    },
)


def _shares(script):
    return script.define("p", script.pick(SHARES)(script))


def categorical(script):
    return Law("Categorical", f"p={_shares(script)}", "classes(rng, rows, p).argmax(-1)")


def multinomial(script):
    arguments = f"n={_trials(script)}, p={_shares(script)}"
    return Law("Multinomial", arguments, "classes(rng, rows, p, n)", is_scalar=False)


def dirichlet_multinomial(script):
    a = f"{priors.positive(script, 'kappa', 10)} * {_shares(script)}"
    script.require(f"{a} > 0.05")
    draw = f"classes(rng, rows, (r := rng.gamma({a}, 1, (rows, 3))) / r.sum(-1)[:, None], n)"
    return Law("DirichletMultinomial", f"n={_trials(script)}, a={a}", draw, is_scalar=False)


def ordered(script, distribution, noise, eta=None):
    cut, eta = priors.cutpoints(script), eta or predictor(script)
    script.require(f"np.isfinite({eta})")
    draw = f"np.searchsorted({cut}, {eta} + rng.{noise}(size=rows))"
    return Law(distribution, f"eta={eta}, cutpoints={cut}, compute_p=False", draw)


def zero_inflated(script, family):
    psi, law = priors.unit(script, "psi"), family(script)
    draw = f"rng.binomial(1, {psi}, rows) * {law.draw}"
    return Law(f"ZeroInflated{law.distribution}", f"psi={psi}, {law.arguments}", draw)


def hurdle(script, family):
    psi, law = priors.unit(script, "psi"), family(script)
    draw = f"rng.binomial(1, {psi}, rows) * between(rng, rows, {law.scipy}, lower=1)"
    return Law(f"Hurdle{law.distribution}", f"psi={psi}, {law.arguments}", draw)


def mixture(script, weights, first, second):
    draw = f"np.where(rng.random(rows) < {weights}[0], {first.draw}, {second.draw})"
    return Law("Mixture", f"w={weights}, comp_dists=[{first.dist}, {second.dist}]", draw)


def _free_poisson(script, template, centre, scale):
    mu = filled(script, template, centre, scale)
    script.require(f"0 <= {mu} < 1e4")
    return poisson(script, mu)


def two_free_poissons(script):
    means = (_free_poisson(script, f"pt.exp({{arms}}[{i}])", 1.5, 1) for i in range(2))
    return mixture(script, "np.array([0.7, 0.3])", *means)


def poisson_with_outliers(script):
    weights = priors.simplex(script, "weights", 2)
    return mixture(script, weights, poisson(script), poisson(script, "12"))


def poisson_that_may_be_negative(script):
    first = _free_poisson(script, "{a}", 2, 2)
    return mixture(script, "np.array([0.4, 0.6])", first, poisson(script, "5"))


def truncated(law, **bounds):
    limits = ", ".join(f"{side}={value}" for side, value in bounds.items())
    return Law("Truncated", f"{law.dist}, {limits}", f"between(rng, rows, {law.scipy}, {limits})")


def censored(law, upper):
    return Law(
        "Censored", f"{law.dist}, lower=None, upper={upper}", f"np.minimum({law.draw}, {upper})"
    )


def _large_mean(script, centre, scale):
    script.define("mu", f"pt.exp({predictor(script, centre, scale)})")
    script.require("mu < 1e4")
    return "mu"


def truncated_far_up(script):
    law = poisson(script, _large_mean(script, 6.5, 0.4))
    script.require("mu > 250")
    return truncated(law, lower=script.one_of("lower", 200, 350))


def truncated_far_down(script):
    law = negative_binomial(script, _large_mean(script, 4, 0.5), "20")
    return truncated(law, upper=script.one_of("upper", 3, 6))


def occupancy(script, spread):
    """Two sites, each of which is occupied or not, and is visited several times."""
    visits = max(script.rows // 2, 1)
    present = priors.indicator(script, "present", shape=2) + spread.format(visits=visits)
    p = f"{present} * {priors.unit(script, 'detection')}"
    return Law("Bernoulli", f"p={p}", f"rng.binomial(1, {p}, (2, {visits}))", is_scalar=False)


LIKELIHOODS = Table(
    "likelihood",
    {
        "Bernoulli": (13, bernoulli),
        "Bernoulli by logit": (7, bernoulli_by_logit),
        "Binomial": (14, binomial),
        "Poisson": (18, poisson),
        "NegativeBinomial": (8, negative_binomial),
        "Geometric": (2.5, geometric),
        "BetaBinomial": (3, beta_binomial),
        "BetaBinomial, vague": (0.7, vague_beta_binomial),
        "Categorical": (4, categorical),
        "Multinomial": (2.5, multinomial),
        "DirichletMultinomial": (1.5, dirichlet_multinomial),
        "OrderedLogistic": (3, lambda s: ordered(s, "OrderedLogistic", "logistic")),
        "OrderedLogistic, cutpoints only": (
            1,
            lambda s: ordered(s, "OrderedLogistic", "logistic", "0"),
        ),
        "OrderedProbit": (1.5, lambda s: ordered(s, "OrderedProbit", "normal")),
        "ZeroInflatedPoisson": (2.5, lambda s: zero_inflated(s, poisson)),
        "ZeroInflatedBinomial": (1, lambda s: zero_inflated(s, binomial)),
        "ZeroInflatedNegativeBinomial": (1, lambda s: zero_inflated(s, negative_binomial)),
        "HurdlePoisson": (1.5, lambda s: hurdle(s, poisson)),
        "HurdleNegativeBinomial": (0.7, lambda s: hurdle(s, negative_binomial)),
        "Mixture, free means": (1, two_free_poissons),
        "Mixture, free weights": (1, poisson_with_outliers),
        "Mixture, out of range": (0.5, poisson_that_may_be_negative),
        "Truncated Poisson": (1.5, lambda s: truncated(poisson(s), lower=1)),
        "Truncated Poisson, far up": (0.7, truncated_far_up),
        "Truncated NegativeBinomial": (1, lambda s: truncated(negative_binomial(s), lower=1)),
        "Truncated NegativeBinomial, far down": (0.7, truncated_far_down),
        "Truncated Geometric": (0.7, lambda s: truncated(geometric(s), upper=6)),
        "Censored Poisson": (1, lambda s: censored(poisson(s), 5)),
        "Censored NegativeBinomial": (0.7, lambda s: censored(negative_binomial(s), 6)),
        **continuous.CONTINUOUS,
        "with a discrete unknown": (9, continuous.with_discrete_unknown),
        "unknown trials": (4, continuous.unknown_trials),
        "occupancy": (0.7, lambda s: occupancy(s, "[:, None]")),
        "occupancy, reshaped": (
            0.7,
            lambda s: occupancy(s, ".repeat({visits}).reshape((2, {visits}))"),
        ),
    },
)

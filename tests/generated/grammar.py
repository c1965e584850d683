"""Write a small PyMC model from a seed."""

import numpy as np

from tests.generated import continuous, likelihoods, predictors, priors
from tests.generated.script import Script, Table, UnfitError

_ATTEMPTS = 500


def _observed(script, law):
    y = script.outcome
    script.observe(f'pm.{law.distribution}("{y}", {law.arguments}, observed={y})', law.draw)


def _with_missing_rows(script, law):
    # Without its checks, PyMC's density need not sum to 1 over a missing outcome.
    if not law.is_scalar or script.rows < 3 or script.model_arguments:
        raise UnfitError
    if law.distribution == "Truncated" and "Geometric" in law.arguments:
        raise UnfitError  # PyMC takes its missing outcome for a real number.
    _observed(script, law)
    if law.is_real:
        if not script.room:
            raise UnfitError
        script.room -= 1
        return script.withhold([1])
    return script.withhold(script.one_of("missing", [script.rows - 1], [1, script.rows - 1]))


def _weighted(script, law):
    # For these, `pm.logp` can leave random variables in the graph, and then there is no density.
    if not law.is_scalar or law.distribution.startswith(("Truncated", "Censored", "Hurdle")):
        raise UnfitError
    y, weights = script.outcome, script.data("w", np.resize([1, 0.5, 2.5, 0.2], script.rows))
    script.observe(f'pm.Potential("{y}", {weights} * pm.logp({law.dist}, {y}))', law.draw)


def _element(script, *kinds):
    """Name one number among the unknowns of these kinds."""
    names = [name for name, kind in script.unknowns.items() if kind in kinds]
    if not names:
        raise UnfitError
    return script.one_of("penalised", *names)


def _penalty(script, template, *kinds):
    script.write(f'pm.Potential("penalty", {template.format(_element(script, *kinds))})')


def _constraint(script, template):
    condition = template.format(_element(script, priors.REAL.name, priors.POSITIVE.name))
    script.require(condition)
    script.write(f'pm.Potential("constraint", pt.switch({condition}, 0, -np.inf))')


def _alone(script, distribution, arguments, size):
    """Add an unknown that reaches no data."""
    parent = _element(script, priors.REAL.name, priors.POSITIVE.name, priors.UNIT.name)
    script.declare(
        "alone", "alone", distribution, arguments.format(f"pt.mean({parent})"), "0", size
    )


ALONE = Table(
    "variable without data",
    {
        "none": (88, lambda s: None),
        "Normal": (4, lambda s: _alone(s, "Normal", "{}, 0.5", 1)),
        "Gamma": (2, lambda s: _alone(s, "Gamma", "2, 1 + abs({})", 1)),
        "Uniform": (1, lambda s: _alone(s, "Uniform", "-1, abs({})", 1)),
        "with limits": (1, lambda s: _alone(s, "HalfNormal", "2 + {}", 1)),
        "Weibull": (1, lambda s: _alone(s, "Weibull", "2, 1 + abs({})", 1)),
        "Bernoulli": (1, lambda s: _alone(s, "Bernoulli", "logit_p={}", 0)),
    },
)
ROWS = Table(
    "rows",
    {"8": (40, 8), "14": (35, 14), "30": (12, 30), "4": (7, 4), "one": (4, 1), "none": (1.5, 0)},
)
OUTCOMES = Table("outcomes", {"one": (14, ["y"]), "two": (1, ["y", "y2"])})
CHECKS = Table("checks", {"on": (50, ""), "off": (1, "check_bounds=False")})
OBSERVATIONS = Table(
    "observation",
    {"whole": (86, _observed), "missing": (10, _with_missing_rows), "weighted": (4, _weighted)},
)
POTENTIALS = Table(
    "potential",
    {
        "none": (80, lambda s: None),
        "ridge": (4, lambda s: _penalty(s, "-0.5 * {} ** 2", priors.REAL.name)),
        "lasso": (2, lambda s: _penalty(s, "-abs({})", priors.REAL.name)),
        "on a scale": (6, lambda s: _penalty(s, "-{}", priors.POSITIVE.name)),
        "on indicators": (10, lambda s: _penalty(s, "-0.7 * {}.sum()", "indicator")),
        "floor": (3, lambda s: _constraint(s, "{} > 0.2")),
        "ceiling": (2, lambda s: _constraint(s, "{} < 1.2")),
    },
)

TABLES = {
    table.name: table
    for names in (vars(priors), vars(predictors), vars(likelihoods), vars(continuous), globals())
    for table in list(names.values())
    if isinstance(table, Table)
}


def generate(seed, plain=(), wanted=None):
    """Return the seed's `Case`.

    The slots named in `plain` get their plainest production. `wanted` names a table and one of its
    productions, which the model must use.
    """
    for attempt in range(_ATTEMPTS):
        try:
            return _written(Script(seed, attempt, plain, wanted))
        except UnfitError:
            continue
    raise RuntimeError(f"Seed {seed} gave no model in {_ATTEMPTS} attempts.")


def _written(script):
    script.rows = script.pick(ROWS, "model")
    script.model_arguments = script.pick(CHECKS, "model")
    for name in script.pick(OUTCOMES, "model"):
        script.outcome = name
        law = script.pick(likelihoods.LIKELIHOODS)(script)
        script.pick(OBSERVATIONS)(script, law)
    script.pick(POTENTIALS, "model")(script)
    script.pick(ALONE, "model")(script)
    return script.finished()

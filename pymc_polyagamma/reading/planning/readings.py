"""What each factor of a model allows the variables in it to be."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from pytensor.graph.basic import Variable

from pymc_polyagamma.graph.dependence import Dependence, Variables
from pymc_polyagamma.graph.traversal import core_op_of, postorder, scalar_op_of
from pymc_polyagamma.reading.affine.operations import rule_for
from pymc_polyagamma.reading.factors import Factor, ModelGraph
from pymc_polyagamma.reading.likelihoods.links import Links
from pymc_polyagamma.reading.likelihoods.outcomes import Outcome, read_outcome
from pymc_polyagamma.reading.obstacles import Obstacle, UnsupportedError
from pymc_polyagamma.reading.priors.gaussian import (
    Residuals,
    has_zero_sum_coordinates,
    is_gaussian,
    read_gaussian,
)

_REWRITE = "Make the predictor a sum of coefficients times other things, or use NUTS."
_USE_LOG_LINK = "Write mu=exp(predictor), with a predictor that is linear in it, or use NUTS."


@dataclass(eq=False)
class Reading:
    """A factor as an `outcome`, as Gaussian `residuals`, or as neither.

    Of its `parents`, those in `obstacles` cannot be coefficients, and those in `pinned` cannot be
    scales either. `shaping` set its spread. The two sides of each of the `products` multiply each
    other, so they cannot share a block.
    """

    factor: Factor
    parents: Variables
    outcome: Outcome | None = None
    residuals: list[Residuals] | None = None
    obstacles: dict[Variable, Obstacle] = field(default_factory=dict)
    pinned: Variables = frozenset()
    shaping: Variables = frozenset()
    products: list[tuple[Variables, Variables]] = field(default_factory=list)

    def exclude(self, variables: Variables, obstacle: Obstacle) -> None:
        self.obstacles = dict.fromkeys(variables, obstacle) | self.obstacles


def read(factor: Factor, graph: ModelGraph) -> Reading:
    """Read one factor. Whatever is not understood becomes an obstacle for all its parents."""
    parents = graph.parents(factor)
    reading = Reading(factor, parents)
    try:
        if factor.distribution is None:
            raise UnsupportedError("may be any function of it")
        with factor.evaluating():
            (_read_gaussian if is_gaussian(factor) else _read_outcome)(reading, graph.dependence)
    except UnsupportedError as error:
        reading = Reading(factor, parents)
        cause = f"feeds {factor.description}, which {error.detail}"
        reading.exclude(parents - {factor.value}, Obstacle(cause, error.advice))
        if is_gaussian(factor):
            own = Obstacle(f"has a {factor.kind} prior that {error.detail}", error.advice)
            reading.exclude(parents, own)
    if factor.value is not None:
        _check_own_prior(reading, graph.dependence)
    return reading


def _check_own_prior(reading: Reading, dependence: Dependence) -> None:
    factor = reading.factor
    if not is_gaussian(factor):
        reading.obstacles[factor.value] = Obstacle(
            f"has a {factor.kind} prior, which is not Gaussian",
            "If it is a coefficient, give it a Normal prior, or write its prior as a Normal whose "
            "scale is a variable; otherwise PyMC's own step serves.",
        )
    elif factor.transform is not None and not has_zero_sum_coordinates(factor):
        reading.obstacles[factor.value] = Obstacle(
            f"has the transform {factor.transform.name!r}, under which it is not Gaussian",
            "Drop the transform, or use NUTS.",
        )
        bounds = Obstacle(f"sets the transform of {factor.description}")
        reading.exclude(dependence.parents(factor.point, factor.jacobian), bounds)


def _read_outcome(reading: Reading, dependence: Dependence) -> None:
    outcome = read_outcome(reading.factor, Links(dependence))
    counts = [outcome.successes, outcome.trials]
    dispersion = [] if outcome.dispersion is None else [outcome.dispersion]
    _require_fixed([outcome.logit, *counts, *dispersion], dependence)
    if outcome.family == "multinomial" and not dependence.is_constant(outcome.trials):
        raise UnsupportedError("has an unknown number of trials")
    reading.outcome = outcome
    reading.pinned = dependence.parents(*counts)
    reading.shaping = dependence.parents(*dispersion)
    where = reading.factor.description
    reading.exclude(reading.pinned, Obstacle(f"sets the counts of {where}"))
    reading.exclude(reading.shaping, Obstacle(f"sets the dispersion of {where}"))
    _trace(reading, [outcome.logit], dependence)
    hidden = reading.parents - dependence.parents(outcome.logit)
    reading.exclude(hidden, Obstacle(f"reaches {where} other than through its predictor"))


def _read_gaussian(reading: Reading, dependence: Dependence) -> None:
    parts = read_gaussian(reading.factor, dependence)
    spreads = [x for part in parts for x in (part.spread, *part.shaping)]
    residuals = [part.residual for part in parts]
    _require_fixed(spreads + residuals, dependence)
    reading.residuals = parts
    reading.shaping = dependence.parents(*spreads)
    reading.exclude(reading.shaping, Obstacle(f"sets the spread of {reading.factor.description}"))
    _trace(reading, residuals, dependence)


def _require_fixed(tensors: Sequence[Variable], dependence: Dependence) -> None:
    if any(map(dependence.is_random, tensors)):
        raise UnsupportedError(
            "depends on a minibatch, or on a random variable that is not part of the model",
            "Pass all the rows, and register every random variable with the model.",
        )


def _trace(reading: Reading, tensors: Sequence[Variable], dependence: Dependence) -> None:
    """Find which variables these tensors are not affine in, and which multiply each other."""

    def varying_inputs(variable: Variable) -> list[Variable]:
        rule = rule_for(variable, dependence)
        inputs = [*rule.terms, *rule.factors] if rule else []
        return [x for x in inputs if dependence.parents(x)]

    where = reading.factor.description
    has_log_link = reading.outcome is not None and reading.outcome.dispersion is not None
    advice = _USE_LOG_LINK if has_log_link else _REWRITE
    for variable in postorder(tensors, varying_inputs):
        parents = dependence.parents(variable)
        if variable.owner is None or not parents:
            continue
        rule = rule_for(variable, dependence)
        if opaque := parents if rule is None else dependence.parents(*rule.modifiers):
            cause = f"reaches {where} through `{_name(variable)}`, which is not linear in it"
            reading.exclude(opaque, Obstacle(cause, advice))
        if rule is not None and rule.modifiers and opaque:
            reading.products.append((opaque, dependence.parents(*rule.terms)))
        elif rule is not None:
            sides = [found for found in map(dependence.parents, rule.factors) if found]
            reading.products += [(a, b) for i, a in enumerate(sides) for b in sides[:i]]
    for left, right in reading.products:
        reading.exclude(left & right, Obstacle(f"multiplies itself in {where}", _REWRITE))


def _name(variable: Variable) -> str:
    op = scalar_op_of(variable) or core_op_of(variable)
    name = type(op).__name__.lower()
    return "indexing" if "subtensor" in name else {"truediv": "division"}.get(name, name)

"""What each factor of a model allows the variables in it to be."""

import functools
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field

from pymc.distributions.censored import CensoredRV
from pymc.distributions.custom import CustomDistRV
from pytensor.graph.basic import Variable

from pymc_polyagamma.graph.dependence import Dependence, Variables
from pymc_polyagamma.graph.movement import data_inputs
from pymc_polyagamma.graph.traversal import op_name, postorder
from pymc_polyagamma.reading.affine.operations import affine_inputs, rule_for
from pymc_polyagamma.reading.factors import Factor, ModelGraph
from pymc_polyagamma.reading.likelihoods.links import Links
from pymc_polyagamma.reading.likelihoods.readers import Outcome, read_outcome
from pymc_polyagamma.reading.likelihoods.row_wise import RowWise
from pymc_polyagamma.reading.likelihoods.structure import Structure
from pymc_polyagamma.reading.likelihoods.summing_out import is_binary
from pymc_polyagamma.reading.obstacles import Obstacle, UnsupportedError, operation_name
from pymc_polyagamma.reading.priors import gaussian

_REWRITE = "Leave `boost` at its default, or make the predictor linear in it."
_MOST_PRODUCTS = 10_000  # In one element, once its brackets are multiplied out.
_NO_OMEGA = (
    "has no Pólya-Gamma form, and boost=False asks for the published sampler",
    "Leave `boost` at its default.",
)


@dataclass(eq=False)
class Reading:
    """A factor as the rows of some `outcomes`, as Gaussian `residuals`, or as neither.

    Of its `parents`, those in `obstacles` cannot be coefficients, and those in `barred` cannot be
    updated at all. `shaping` set its spread. The two sides of each of the `products` multiply each
    other, so they cannot share a block.
    """

    factor: Factor
    parents: Variables
    outcomes: Sequence[Outcome] = ()
    residuals: list[gaussian.Residuals] | None = None
    obstacles: dict[Variable, Obstacle] = field(default_factory=dict)
    barred: dict[Variable, Obstacle] = field(default_factory=dict)
    shaping: Variables = frozenset()
    products: list[tuple[Variables, Variables]] = field(default_factory=list)
    is_discrete: bool = False  # Whether it is a likelihood for which `auto_assign` takes a model.
    row_wise: RowWise | None = None

    @functools.cached_property
    def logp(self) -> Variable:
        """The factor's log density, up to a constant. PyMC's own is dense for a map's regions."""
        if self.residuals and self.factor.kind in ("CAR", "ICAR"):
            return sum(map(gaussian.log_density_of, self.residuals))
        return self.factor.logp

    @property
    def has_data(self) -> bool:
        return bool(self.outcomes or (self.residuals and self.factor.value is None))

    @property
    def is_heavy(self) -> bool:
        return any(part.freedom is not None for part in self.residuals or ())

    @property
    def is_void(self) -> bool:
        """Whether it has been read, and nothing is left of it."""
        return self.row_wise is not None and not self.outcomes and not self.row_wise.checks

    def exclude(self, variables: Variables, obstacle: Obstacle) -> None:
        self.obstacles = dict.fromkeys(variables, obstacle) | self.obstacles

    def bar(self, variables: Variables, obstacle: Obstacle) -> None:
        self.exclude(variables, obstacle)
        self.barred = dict.fromkeys(variables, obstacle) | self.barred


class Reader:
    """Reads a model's factors. With `needs_omega`, rows without a Pólya-Gamma form are refused.

    With `hides_variances`, a prior that is Gaussian given a hidden variance counts as Gaussian.
    """

    def __init__(
        self, graph: ModelGraph, left: Variables, needs_omega: bool, hides_variances: bool
    ) -> None:
        self._left = left  # To other steps, whatever is read.
        self._hides_variances = hides_variances
        self._graph, self._dependence, self._needs_omega = graph, graph.dependence, needs_omega
        priors = graph.priors.values() if hides_variances else ()
        self._heavy = {
            x: part for x in priors if (part := gaussian.read_heavy(x, graph.dependence))
        }
        self._gaussian = frozenset(
            value
            for value, prior in graph.priors.items()
            if prior in self._heavy
            or (
                gaussian.is_gaussian(prior)
                and (prior.transform is None or gaussian.has_zero_sum_coordinates(prior))
            )
        )

    def read(self, factor: Factor) -> Reading:
        """Read one factor. Whatever is not understood becomes an obstacle for all its parents."""
        parents = self._graph.parents(factor)
        reading = Reading(factor, parents)
        try:
            with factor.evaluating():
                self._fill(reading)
        except UnsupportedError as error:
            reading = Reading(factor, parents, is_discrete=factor.point.dtype[0] == "i")
            reading.is_discrete &= factor.value is None
            obstacle = Obstacle(f"feeds {factor.description}, which {error.detail}", error.advice)
            note = reading.bar if factor.value is None else reading.exclude
            note(parents - {factor.value}, obstacle)
            if gaussian.is_gaussian(factor) and factor.value is not None:
                own = Obstacle(f"has a {factor.kind} prior that {error.detail}", error.advice)
                reading.exclude(parents, own)
        if factor.value is not None and not reading.is_heavy:
            _check_own_prior(reading, self._dependence)
        return reading

    def suits_jumps(self, value: Variable, factor: Factor) -> bool:
        """Tell a lone switch that can carry all else along. Summed out, its states are modes."""
        if not self._hides_variances or value.dtype[0] == "f" or self._dependence.size(value) > 1:
            return False
        own = self.read(factor)
        is_linear = own.parents - {value} <= self._gaussian - own.obstacles.keys()
        is_concave = {x.family.is_concave for x in own.outcomes} == {True}
        return is_linear and is_concave and not own.barred

    def _fill(self, reading: Reading) -> None:
        factor = reading.factor
        if gaussian.is_gaussian(factor) and (factor.value is not None or factor.kind != "Normal"):
            parts = gaussian.read_gaussian(factor, self._dependence)
            _note_residuals(reading, parts, self._dependence)
        elif factor in self._heavy:
            _note_residuals(reading, [self._heavy[factor]], self._dependence)
        elif factor.value is not None and (
            factor.value.type.dtype.startswith("float") or not reading.parents & self._gaussian
        ):
            raise UnsupportedError("is not Gaussian")
        elif reading.parents:
            self._read_rows(reading)

    def _read_rows(self, reading: Reading) -> None:
        factor, dependence = reading.factor, self._dependence
        if factor.kind == "MinibatchRandomVariable":
            raise UnsupportedError("is a minibatch", "Pass all the rows, and drop total_size=.")
        links = Links(dependence, factor.description)
        outcome = read_outcome(factor, links, is_last_resort=self._needs_omega)
        if self._needs_omega and not (outcome and outcome.family.has_omega):
            raise UnsupportedError(*_NO_OMEGA)
        _require_fixed(
            [*outcome.predictors, *outcome.givens] if outcome else [_density(factor)], dependence
        )
        if outcome is None or not (self._needs_omega or self._suits(factor, outcome, links)):
            try:
                reading.row_wise = RowWise(factor, dependence, self._gaussian)
            except UnsupportedError:
                if outcome is None:
                    raise
        if reading.row_wise:
            reading.outcomes = reading.row_wise.outcomes
        elif outcome:
            reading.outcomes = [outcome]
        reading.is_discrete = self._is_discrete(reading)
        if not reading.is_discrete:
            _require_no_solver([x for y in reading.outcomes for x in (*y.predictors, *y.givens)])
        _note_rows(reading, dependence)

    def _suits(self, factor: Factor, outcome: Outcome, links: Links) -> bool:
        """Tell whether a family's link leaves no function of every row for the values to hold."""
        dependence = self._dependence
        rows = max(2, dependence.size(factor.point))
        means = outcome.predictors if outcome.family.is_quadratic else []
        if any(
            map(Structure(dependence, rows, self._gaussian).bends, [*outcome.dispersions, *means])
        ):
            return False
        if dependence.parents(*outcome.counts) - self._left and not is_binary(factor):
            return False  # The family leaves out terms in its counts.
        for x in links.unresolved:
            while len(moved := data_inputs(x, dependence)) == 1:  # Each turn goes down the graph.
                [x] = moved
            if dependence.size(x) >= rows:
                return False
        return True

    def _is_discrete(self, reading: Reading) -> bool:
        factor = reading.factor
        if factor.stands_for:
            return factor.is_observed and factor.stands_for.point.dtype[0] != "f"
        if (rows := reading.row_wise) is None:
            return factor.kind != "Normal"
        if factor.distribution is None:
            is_only_outcome = not any(x.value is None and x.op for x in self._graph.factors)
            return rows.has_counts or (is_only_outcome and rows.has_logit)
        is_custom = isinstance(factor.op, CustomDistRV)  # Its dtype is a float unless it is given.
        has_signs = rows.has_counts or rows.has_logit
        outcome = factor.distribution
        if isinstance(factor.op, CensoredRV):  # In PyMC 5, an infinite bound makes it a float.
            outcome = outcome.owner.inputs[0]
        base = getattr(outcome.owner.op, "base_rv_op", None)  # A truncated Geometric is a float.
        is_real = getattr(base, "dtype", outcome.type.dtype).startswith("float")
        return not is_real or factor.kind.startswith("Hurdle") or (is_custom and has_signs)


def _check_own_prior(reading: Reading, dependence: Dependence) -> None:
    factor = reading.factor
    if not gaussian.is_gaussian(factor):
        reading.obstacles[factor.value] = Obstacle(
            f"has a {factor.kind} prior, which is not Gaussian", _NO_OMEGA[1]
        )
    elif factor.transform is not None and not gaussian.has_zero_sum_coordinates(factor):
        reading.obstacles[factor.value] = Obstacle(
            f"has the transform {factor.transform.name!r}, under which it is not Gaussian",
            _NO_OMEGA[1],
        )
        bounds = Obstacle(f"sets the transform of {factor.description}")
        reading.exclude(dependence.parents(factor.point, factor.jacobian), bounds)


def _density(factor: Factor) -> Variable:
    try:
        return factor.logp
    except (NotImplementedError, TypeError, ValueError):
        raise UnsupportedError("has no density that can be read") from None


def _note_rows(reading: Reading, dependence: Dependence) -> None:
    where, outcomes = reading.factor.description, reading.outcomes
    counts = dependence.parents(*(x for each in outcomes for x in each.counts))
    # A latent Bernoulli's own rows leave no term out.
    counts -= {reading.factor.value} if is_binary(reading.factor) else set()
    reading.bar(counts, Obstacle(f"sets the counts of {where}"))
    reading.shaping = dependence.parents(*(x for each in outcomes for x in each.dispersions))
    reading.exclude(reading.shaping, Obstacle(f"sets the dispersion of {where}"))
    predictors = [x for each in outcomes for x in each.predictors]
    _trace(reading, predictors, dependence)
    others = [x for each in outcomes for x in each.givens]
    others += reading.row_wise.checks if reading.row_wise else []
    hidden = dependence.parents(*others)
    if reading.factor.is_observed or not reading.factor.stands_for:  # Limits bind only some.
        hidden |= reading.parents - dependence.parents(*predictors)
    reading.exclude(hidden, Obstacle(f"reaches {where} other than through its predictor"))


def _note_residuals(
    reading: Reading, parts: list[gaussian.Residuals], dependence: Dependence
) -> None:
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


def _require_no_solver(tensors: Sequence[Variable]) -> None:
    """Refuse a loop, an ODE or code of the user's own, which is all of the cost in NUTS too."""
    for x in (x for x in postorder(tensors) if x.owner):
        is_foreign = type(x.owner.op).__module__.partition(".")[0] not in ("pymc", "pytensor")
        if is_foreign or op_name(x) in ("DifferentialEquation", "FromFunctionOp", "Scan"):
            raise UnsupportedError(f"is not row-wise, as it passes through `{operation_name(x)}`")


def _trace(reading: Reading, tensors: Sequence[Variable], dependence: Dependence) -> None:
    """Find which variables these tensors are not affine in, and which multiply each other."""
    varying_inputs = functools.partial(affine_inputs, dependence=dependence)
    where, products = reading.factor.description, Counter[Variable]()
    for variable in postorder(tensors, varying_inputs):
        parents = dependence.parents(variable)
        if variable.owner is None or not parents:
            continue
        rule = rule_for(variable, dependence)
        if opaque := parents if rule is None else dependence.parents(*rule.modifiers):
            cause = (
                f"reaches {where} through `{operation_name(variable)}`, which is not linear in it"
            )
            reading.exclude(opaque, Obstacle(cause, _REWRITE))
        counts = [products[x] for x in varying_inputs(variable)] or [0]
        products[variable] = max(counts) if data_inputs(variable, dependence) else sum(counts)
        known = len(reading.products)
        if rule is not None and rule.modifiers and opaque:
            reading.products.append((opaque, dependence.parents(*rule.terms)))
        elif rule is not None:
            sides = [found for found in map(dependence.parents, rule.factors) if found]
            reading.products += [(a, b) for i, a in enumerate(sides) for b in sides[:i]]
        products[variable] = max(products[variable], len(reading.products) > known)
        if products[variable] > _MOST_PRODUCTS:
            reading.exclude(parents, Obstacle(f"reaches {where} by too many paths", _REWRITE))
    for left, right in reading.products:
        reading.exclude(left & right, Obstacle(f"multiplies itself in {where}", _REWRITE))

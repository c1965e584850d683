"""Reads the likelihoods that have a family of their own. Any other is left to `row_wise`."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Constant, Variable
from pytensor.scalar import TrueDiv

from pymc_polyagamma.core.families import formula, softmax
from pymc_polyagamma.core.families.base import Family
from pymc_polyagamma.core.families.logit import Logit
from pymc_polyagamma.errors import NotConjugateError
from pymc_polyagamma.graph import movement, ranges, steady, traversal
from pymc_polyagamma.graph.dependence import Dependence
from pymc_polyagamma.graph.movement import Shape
from pymc_polyagamma.reading.affine import operations, value_table
from pymc_polyagamma.reading.affine.value_table import ValueTable
from pymc_polyagamma.reading.factors import Factor, parameters
from pymc_polyagamma.reading.likelihoods.links import Links, NoMatchError
from pymc_polyagamma.reading.priors.whitening import log_normalisers


@dataclass(frozen=True, eq=False)
class Support:
    """`holds` marks the rows whose outcomes are possible. `words` complete "they must be"."""

    words: str
    holds: Variable
    shown: Variable


@dataclass(frozen=True, eq=False)
class Outcome:
    """Rows of one family. The `predictors` and `givens` broadcast to the shape of the rows.

    Attributes
    ----------
    counts : sequence of tensors
        Those in which the family leaves terms out, so that no variable in them may be updated.
    dispersions : sequence of tensors
        Those in which it leaves terms out that `log_terms` supplies.
    rows : array of int, optional
        If these are only some elements of the factor's log density, their numbers.
    shift : tensor, optional
        What the family adds to its predictor to make it ω's logit.
    """

    family: Family
    predictors: Sequence[Variable]
    givens: Sequence[Variable]
    support: Support | None = None
    counts: Sequence[Variable] = ()
    dispersions: Sequence[Variable] = ()
    log_terms: Callable[[ValueTable, Shape], list[Variable]] | None = None
    rows: np.ndarray | None = None
    shift: Variable | None = None

    @property
    def logits(self) -> Variable:
        """For an augmented family, ω's logit, or the classes' logits on a last axis."""
        first, *others = self.predictors
        # The classes' predictors are slices of one tensor.
        return (
            first.owner.inputs[0] if others else first if self.shift is None else first + self.shift
        )


def read_outcome(factor: Factor, links: Links, is_last_resort: bool = False) -> Outcome | None:
    """Read a likelihood from the table, if it is there and has the link that its family has."""
    if (read := _READERS.get(type(factor.op))) is None:
        return None
    try:
        outcome = read(links, factor.point, *parameters(factor.distribution))
    except (NoMatchError, RecursionError):
        return None
    inputs, dependence = [*outcome.predictors, *outcome.givens], links.dependence
    if is_last_resort and not links.unresolved:  # No log or ∞ rules it out; the audit will tell.
        arrays = (x.data for x in traversal.postorder(inputs) if isinstance(x, Constant))
        if not any(type(x) is np.ndarray and np.isinf(x).any() for x in arrays):
            return outcome
    return outcome if _stay_finite(inputs, dependence) else None


def _stay_finite(inputs: Sequence[Variable], dependence: Dependence) -> bool:
    """Prove that no variable can make an input infinite, as for a chance or a mean of zero.

    A family would take such a point for impossible. NaN does no harm, since PyMC rejects it too,
    and infinite data are seen to when the rows are laid out.
    """

    def terms(x: Variable) -> list[Variable]:
        rule = operations.rule_for(x, dependence) if dependence.parents(x) else None
        if rule is None:
            return []
        if dependence.parents(*rule.modifiers):
            is_division = isinstance(traversal.scalar_op_of(x), TrueDiv)
            is_safe = is_division and _is_polynomial(rule.modifiers[0], dependence)
            is_safe = is_safe and ranges.range_of(rule.terms[0], dependence).is_bounded
            return list(rule.terms) if is_safe else []
        factors = [y for y in rule.factors if dependence.parents(y)]
        return [*rule.terms, *factors] if len(factors) < 2 else []

    ends = [x for x in traversal.postorder(inputs, terms) if dependence.parents(x) and not terms(x)]
    return all(ranges.range_of(x, dependence).is_bounded for x in ends)


def _is_polynomial(tensor: Variable, dependence: Dependence) -> bool:
    """Tell a polynomial in continuous variables, which is 0 everywhere or almost nowhere."""
    for x in traversal.postorder([tensor]):
        if dependence.parents(x) and (x.owner or not x.type.dtype.startswith("float")):
            rule = operations.rule_for(x, dependence)
            if rule is None or dependence.parents(*rule.modifiers):
                return False
    return True


def _logit(logit: Variable, successes: Variable, trials: Variable, support: Support) -> Outcome:
    return Outcome(Logit(), [logit], [successes, trials], support, counts=[successes, trials])


def read_bernoulli(links: Links, y: Variable, p: Variable) -> Outcome:
    return _logit(links.logit(p), y, pt.constant(1), Support("0 or 1", (y >= 0) & (y <= 1), y))


def read_binomial(links: Links, y: Variable, n: Variable, p: Variable) -> Outcome:
    return _logit(links.logit(p), y, n, Support("between 0 and n", (y >= 0) & (y <= n), y))


def read_geometric(links: Links, y: Variable, p: Variable) -> Outcome:
    # The mass is p(1 − p)^(y − 1).
    return _logit(-links.logit(p), y - 1, y, Support("1 or more", y >= 1, y))


def read_poisson(links: Links, y: Variable, mu: Variable) -> Outcome:
    support = Support("0 or more", y >= 0, y)
    return Outcome(formula.POISSON, [links.log(mu)], [y, pt.constant(1)], support, counts=[y])


def read_negative_binomial(links: Links, y: Variable, n: Variable, p: Variable) -> Outcome:
    # The mass is proportional to pⁿ(1 − p)ʸ, and the mean is n(1 − p)/p.
    log_n = links.log(n)
    return Outcome(
        Logit(),
        [log_n - links.logit(p)],
        [y, y + n.astype("float64"), -log_n],
        Support("0 or more", y >= 0, y),
        counts=[y],
        dispersions=[n],
        shift=-log_n,
        log_terms=functools.partial(_rising_factorials, y, n),
    )


def _rising_factorials(
    counts: Variable, dispersion: Variable, values: value_table.ValueTable, shape: movement.Shape
) -> list[Variable]:
    """Return Σ log Γ(y + α) − log Γ(α), computed once for each distinct pair."""
    y, alpha = (values.scaled(x).flat(shape) for x in (counts, dispersion))
    rows = np.flatnonzero((y.scale != 0) & (alpha.value != value_table.ONE))
    y, alpha = (x.map(lambda array: array[rows]) for x in (y, alpha))
    first, labels = value_table.distinct(y.scale, y.value, alpha.scale, alpha.value)
    if not len(first):
        return []
    y_, alpha_ = (values.symbolic(x.map(lambda array: array[first])) for x in (y, alpha))
    return [np.bincount(labels).astype(float) * steady.log_rising(alpha_, y_, alpha_ + y_)]


def read_normal(links: Links, y: Variable, mu: Variable, sigma: Variable) -> Outcome:
    def log_terms(values: value_table.ValueTable, shape: movement.Shape) -> list[Variable]:
        return log_normalisers(values.scaled(sigma).flat(shape), -2, values)

    y, spread = y.astype("float64"), sigma.astype("float64")
    precision = pt.ones_like(y) / spread / spread
    return Outcome(formula.NORMAL, [mu - y], [precision], dispersions=[sigma], log_terms=log_terms)


def _classes(links: Links, p: Variable) -> list[Variable]:
    logits = links.class_logits(p)
    shape = links.dependence.shape(logits)
    if shape[-1] < 2:
        raise NotConjugateError(
            f"The logits of {links.subject} have shape {shape}, but a softmax needs two or more "
            "classes on the last axis. Add a column of zeros for a reference class."
        )
    return [logits[..., k] for k in range(shape[-1])]


def read_categorical(links: Links, y: Variable, p: Variable) -> Outcome:
    logits = _classes(links, p)
    size = len(logits)
    counts = [pt.eq(y, k) for k in range(size)]
    support = Support(f"classes from 0 to {size - 1}", (y >= 0) & (y < size), y)
    return Outcome(softmax.Softmax(size), logits, [*counts, pt.constant(1)], support, counts=[y])


def read_multinomial(links: Links, y: Variable, n: Variable, p: Variable) -> Outcome:
    logits, totals = _classes(links, p), y.sum(axis=-1)
    counts = [y[..., k] for k in range(len(logits))]
    holds = pt.eq(totals, n) & pt.all(y >= 0, axis=-1)
    support = Support("counts of 0 or more whose total is n", holds, totals)
    return Outcome(softmax.Softmax(len(logits)), logits, [*counts, n], support, counts=[y, n])


# A reader is given the links, the outcomes, and the distribution's parameters.
_READERS: dict[type, Callable[..., Outcome]] = {
    pm.Bernoulli.rv_type: read_bernoulli,
    pm.Binomial.rv_type: read_binomial,
    pm.Geometric.rv_type: read_geometric,
    pm.NegativeBinomial.rv_type: read_negative_binomial,
    pm.Poisson.rv_type: read_poisson,
    pm.Normal.rv_type: read_normal,
    pm.Categorical.rv_type: read_categorical,
    pm.Multinomial.rv_type: read_multinomial,
}

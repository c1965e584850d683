"""Rows of a system while they are still forms, and the checks on the data in them."""

import math
from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_polyagamma.core.variates.general import MAX_SHAPE
from pymc_polyagamma.errors import NotConjugateError
from pymc_polyagamma.graph.movement import Shape, element_numbers
from pymc_polyagamma.graph.traversal import inputs_of
from pymc_polyagamma.reading.affine.effect_table import EffectTable
from pymc_polyagamma.reading.affine.forms import Form
from pymc_polyagamma.reading.affine.operations import Linearizer
from pymc_polyagamma.reading.affine.value_table import ONE, Scaled, distinct
from pymc_polyagamma.reading.factors import Factor
from pymc_polyagamma.reading.likelihoods.outcomes import Outcome

# Above this α, Stirling's series for log Γ(y + α) − log Γ(α) is the more accurate: its first
# omitted term, 1/(360α³), is then below the rounding error of log Γ(α).
_STIRLING_FROM = 1e3
_SUPPORT = {
    "bernoulli": "0 or 1",
    "binomial": "between 0 and n",
    "negative_binomial": "0 or more",
    "geometric": "1 or more",
}


@dataclass(frozen=True, eq=False)
class LikelihoodDraft:
    """One form for each class of a softmax, and otherwise one logit.

    `counts` are the successes, or each class's counts. They, `trials` and `shift` are each a sum
    of flat `Scaled` tensors.
    """

    name: str
    shape: Shape
    logits: list[Form]
    counts: list[list[Scaled]]
    trials: list[Scaled] | None = None
    shift: list[Scaled] | None = None


def draft_likelihood(factor: Factor, outcome: Outcome, linear: Linearizer) -> LikelihoodDraft:
    """Lay a likelihood out in rows, broadcasting its parameters against its data."""
    if outcome.is_softmax:
        return _draft_softmax(factor, outcome, linear)
    values, dependence = linear.values, linear.dependence
    logit = linear.form(outcome.logit)
    successes, trials = values.scaled(outcome.successes), values.scaled(outcome.trials)
    shape = rows_shape(factor, linear, successes.shape, logit.shape, trials.shape)
    logits = [linear.effects.broadcast(logit, shape)]
    successes, trials = successes.flat(shape), trials.flat(shape)
    is_known = (successes.value == ONE) & (trials.value == ONE)
    is_bad = (successes.value == ONE) & (successes.scale < 0)
    is_bad |= is_known & (successes.scale > trials.scale)
    if is_bad.any():
        seen = np.broadcast_to(dependence.number(factor.point), shape).reshape(-1)
        raise _impossible(factor, _SUPPORT[outcome.family], seen, is_bad)
    _require_drawable(factor, trials)
    if outcome.log_dispersion is None:
        return LikelihoodDraft(factor.name, shape, logits, [[successes]], [trials])
    dispersion = values.scaled(outcome.dispersion).flat(shape)
    if not (dispersion.scale[dispersion.value == ONE] > 0).all():
        raise NotConjugateError(f"The dispersion of {factor.description} must be positive.")
    _require_drawable(factor, trials, dispersion)
    shift = values.scaled(-outcome.log_dispersion).flat(shape)
    return LikelihoodDraft(factor.name, shape, logits, [[successes]], [trials, dispersion], [shift])


def dispersion_terms(draft: LikelihoodDraft, linear: Linearizer) -> list[Variable]:
    """Return Σ log Γ(y + α) − log Γ(α), computed once for each distinct pair."""
    assert draft.trials is not None
    y, alpha = draft.trials
    rows = np.flatnonzero((y.scale != 0) & (alpha.value != ONE))
    y, alpha = (x.map(lambda array: array[rows]) for x in (y, alpha))
    first, labels = distinct(y.scale, y.value, alpha.scale, alpha.value)
    if not len(first):
        return []
    y_, alpha_ = (linear.values.symbolic(x.map(lambda array: array[first])) for x in (y, alpha))
    total = y_ + alpha_
    series = y_ * (pt.log(total) - 1) + (alpha_ - 0.5) * pt.log1p(y_ / alpha_)
    series -= y_ / (12 * alpha_ * total)
    rising = pt.switch(alpha_ > _STIRLING_FROM, series, pt.gammaln(total) - pt.gammaln(alpha_))
    return [np.bincount(labels).astype(float) * rising]


def _draft_softmax(factor: Factor, outcome: Outcome, linear: Linearizer) -> LikelihoodDraft:
    logits, observed = linear.form(outcome.logit), linear.values.scaled(outcome.successes)
    classes = logits.shape[-1]
    if classes < 2:
        raise NotConjugateError(
            f"The logits of {factor.description} have shape {logits.shape}, but a softmax needs "
            "two or more classes on the last axis. Add a column of zeros for a reference class."
        )
    if outcome.family == "categorical":
        shape = rows_shape(factor, linear, observed.shape, logits.shape[:-1])
        counts = _one_hot(factor, observed.flat(shape), classes, linear)
    else:
        trials = linear.dependence.number(outcome.trials)
        shape = rows_shape(factor, linear, observed.shape[:-1], logits.shape[:-1], np.shape(trials))
        table = observed.flat((*shape, classes)).map(lambda array: array.reshape(-1, classes))
        totals = table.scale.sum(axis=1)
        is_bad = (totals != np.broadcast_to(trials, shape).reshape(-1)) | (table.scale < 0).any(1)
        if table.is_constant and is_bad.any():
            raise _impossible(factor, "counts of 0 or more whose total is n", totals, is_bad)
        _require_drawable(factor, Scaled.constant(np.broadcast_to(trials, shape).reshape(-1)))
        counts = [Scaled(table.scale[:, k], table.value[:, k]) for k in range(classes)]
    forms = _classes(logits, shape, linear.effects)
    return LikelihoodDraft(factor.name, shape, forms, [[count] for count in counts])


def _classes(logits: Form, shape: Shape, effects: EffectTable) -> list[Form]:
    numbers = element_numbers(logits.shape)
    return [effects.broadcast(logits.take(x), shape) for x in np.moveaxis(numbers, -1, 0)]


def _one_hot(factor: Factor, labels: Scaled, classes: int, linear: Linearizer) -> list[Scaled]:
    if not labels.is_constant:
        numbers = (Scaled.constant(float(k)) for k in range(classes))
        return [linear.values.apply(pt.eq, labels, k, key="equal") for k in numbers]
    if (is_bad := (labels.scale < 0) | (labels.scale >= classes)).any():
        raise _impossible(factor, f"classes from 0 to {classes - 1}", labels.scale, is_bad)
    return [Scaled.constant(labels.scale == k) for k in range(classes)]


def rows_shape(factor: Factor, linear: Linearizer, data: Shape, *shapes: Shape) -> Shape:
    """Broadcast the shapes of a factor's data and parameters; the latter must add no rows."""
    size = inputs_of(factor.distribution)[1]  # After the random generator.
    if not hasattr(size.type, "dtype"):
        return np.broadcast_shapes(data, *shapes)
    own = tuple(map(int, linear.dependence.number(size)))
    shape = np.broadcast_shapes(own, data, *shapes)
    if math.prod(shape) != math.prod(np.broadcast_shapes(own, data)):
        raise NotConjugateError(
            f"The parameters of {factor.description} broadcast its shape, {own}, to {shape}, so "
            "each outcome would count many times. Give the outcomes and the predictor the same "
            "shape; a column of outcomes needs `.ravel()`."
        )
    return shape


def _require_drawable(factor: Factor, *parts: Scaled) -> None:
    """Refuse rows whose known parts add up to a larger shape than the variates serve."""
    shapes = np.sum([np.where(x.value == ONE, x.scale, 0) for x in parts], axis=0, dtype=float)
    if (is_bad := shapes > MAX_SHAPE).any():
        raise NotConjugateError(
            f"Row {np.argmax(is_bad)} of {factor.description} has {shapes[is_bad][0]:g} trials, or "
            f"count and dispersion together, but at most {MAX_SHAPE:g} can be sampled. Use NUTS."
        )


def _impossible(factor: Factor, support: str, seen: np.ndarray, is_bad: np.ndarray) -> Exception:
    levels = np.unique(seen).tolist()
    listed = ", ".join(f"{x:g}" for x in levels[:8]) + (", ..." if len(levels) > 8 else "")
    row = int(np.argmax(is_bad))
    return NotConjugateError(
        f"The outcomes of {factor.description} must be {support}, but row {row} has "
        f"{seen[row]:g} (values seen: {listed}). Recode the outcomes."
    )

"""Rows of a system while they are still forms, and the checks on the data in them."""

from dataclasses import dataclass, replace

import numpy as np

from pymc_polyagamma.core.families.base import Family
from pymc_polyagamma.core.variates.general import MAX_SHAPE
from pymc_polyagamma.errors import NotConjugateError
from pymc_polyagamma.graph.dependence import Dependence
from pymc_polyagamma.graph.movement import Shape
from pymc_polyagamma.reading.affine.forms import Form
from pymc_polyagamma.reading.affine.operations import Linearizer
from pymc_polyagamma.reading.factors import Factor, rows_shape
from pymc_polyagamma.reading.likelihoods.outcome import Outcome

# It stands for an offset of −∞, as of a zero exposure: its exponential is exactly 0.
_NEVER = -1e12


@dataclass(frozen=True, eq=False)
class LikelihoodDraft:
    """A form for each of a family's predictors and givens."""

    name: str
    shape: Shape
    family: Family
    predictors: list[Form]
    givens: list[Form]


def draft_likelihood(factor: Factor, outcome: Outcome, linear: Linearizer) -> LikelihoodDraft:
    """Lay a likelihood out in rows, broadcasting its parameters against its data."""
    dependence, count = linear.dependence, len(outcome.predictors)
    forms = [linear.form(x) for x in (*outcome.predictors, *outcome.givens)]
    shapes = [form.shape for form in forms]
    shape = (
        shapes[-1]
        if outcome.rows is not None
        else rows_shape(factor, dependence, shapes[count], *shapes)
    )
    forms = [linear.effects.broadcast(form, shape) for form in forms]
    _require_possible(factor, outcome, shape, dependence)
    for dispersion in filter(dependence.is_constant, outcome.dispersions):
        if not np.all(dependence.number(dispersion) > 0):
            raise NotConjugateError(f"The dispersion of {factor.description} must be positive.")
    if outcome.family.is_augmented:
        _require_drawable(factor, forms[2 * count].offsets)
    draft = LikelihoodDraft(factor.name, shape, outcome.family, forms[:count], forms[count:])
    return _with_finite_offsets(factor, draft) if outcome.rows is None else draft


def _require_possible(
    factor: Factor, outcome: Outcome, shape: Shape, dependence: Dependence
) -> None:
    support = outcome.support
    if support is None or not dependence.is_constant(support.holds):
        return
    holds, seen = (
        np.broadcast_to(dependence.number(x), shape).ravel() for x in (support.holds, support.shown)
    )
    if not holds.all():
        levels, row = np.unique(seen).tolist(), int(np.argmin(holds))
        listed = ", ".join(f"{x:g}" for x in levels[:8]) + (", ..." if len(levels) > 8 else "")
        raise NotConjugateError(
            f"The outcomes of {factor.description} must be {support.words}, but row {row} has "
            f"{seen[row]:g} (values seen: {listed}). Recode the outcomes."
        )


def _require_drawable(factor: Factor, trials: np.ndarray) -> None:
    """Refuse rows whose known trials are a larger shape than the variates serve."""
    if (is_bad := trials > MAX_SHAPE).any():
        raise NotConjugateError(
            f"Row {np.argmax(is_bad)} of {factor.description} has {trials[is_bad][0]:g} trials, or "
            f"count and dispersion together, but at most {MAX_SHAPE:g} can be sampled. Use NUTS."
        )


def _with_finite_offsets(factor: Factor, draft: LikelihoodDraft) -> LikelihoodDraft:
    """Allow a mean of zero, or a class that is not on offer, where the outcome agrees with it."""
    is_never = [np.isneginf(form.offsets) for form in draft.predictors]
    if not np.any(is_never):
        return draft
    offsets = [np.where(never, _NEVER, 0.0) for never in is_never]
    with np.errstate(all="ignore"):
        density = draft.family.log_density(offsets, [form.offsets for form in draft.givens])
    if (is_bad := (density < _NEVER / 2) | (len(offsets) > 1) & np.all(is_never, axis=0)).any():
        raise NotConjugateError(
            f"Row {np.argmax(is_bad)} of {factor.description} has an outcome that cannot happen: "
            "its exposure, mean or probability is zero. Mend or drop such rows."
        )
    predictors = [
        replace(form, offset=np.where(never, _NEVER, form.offsets))
        for form, never in zip(draft.predictors, is_never, strict=True)
    ]
    return replace(draft, predictors=predictors)

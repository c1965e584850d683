"""A system's rows, from checked drafts to the record's, with effects and values renumbered."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_array

from pymc_polyagamma.core import record
from pymc_polyagamma.core.arrays import Indices
from pymc_polyagamma.core.families.base import Family
from pymc_polyagamma.core.variates.general import MAX_SHAPE
from pymc_polyagamma.errors import NotConjugateError
from pymc_polyagamma.graph.dependence import Dependence
from pymc_polyagamma.graph.movement import Shape
from pymc_polyagamma.reading.affine import effect_table, value_table
from pymc_polyagamma.reading.affine.forms import ABSENT, Dense, Form, sparse_rows, widened
from pymc_polyagamma.reading.affine.operations import Linearizer
from pymc_polyagamma.reading.factors import Factor, rows_shape
from pymc_polyagamma.reading.likelihoods.readers import Outcome
from pymc_polyagamma.reading.priors.whitening import GaussianDraft

# It stands for an offset of −∞, as of a zero exposure: its exponential is exactly 0.
_NEVER = -1e12
# A dense block that reaches fewer rows than this share is stored sparse, and the other way round.
_DENSE_SHARE = 0.5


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
    is_family = outcome.rows is None  # A formula's rows are laid out already.
    shape = rows_shape(factor, dependence, shapes[count], *shapes) if is_family else shapes[-1]
    forms = [linear.effects.broadcast(form, shape) for form in forms]
    _require_possible(factor, outcome, shape, dependence)
    for dispersion in filter(dependence.is_constant, outcome.dispersions):
        if not np.all(dependence.number(dispersion) > 0):
            name = "sigma" if outcome.family.is_quadratic else "dispersion"
            raise NotConjugateError(f"The {name} of {factor.description} must be positive.")
    if outcome.family.is_augmented:
        _require_drawable(factor, forms[2 * count].offsets)
    draft = LikelihoodDraft(factor.name, shape, outcome.family, forms[:count], forms[count:])
    return _with_finite_offsets(factor, draft) if is_family else draft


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


def compact(
    likelihoods: Sequence[LikelihoodDraft],
    gaussian: Sequence[GaussianDraft],
    linear: Linearizer,
    coefficients: slice,
) -> tuple[record.System, Indices]:
    """Return a system without its `values`, and the numbers of the values that it uses."""
    forms = [form for draft in likelihoods for form in (*draft.predictors, *draft.givens)]
    affines, effects = _compact_effects(forms + [x.residual for x in gaussian], linear.effects)
    weights = (value_table.compressed(draft.weight.value) for draft in gaussian)
    used = np.unique(np.concatenate([[value_table.ONE], effects.value, *weights]))
    remaining = iter(affines)
    system = record.System(
        coefficients=coefficients,
        effects=replace(effects, value=np.searchsorted(used, effects.value)),
        likelihoods=tuple(_likelihood_rows(draft, remaining) for draft in likelihoods),
        gaussian=tuple(
            record.GaussianRows(
                x.name,
                residual,
                x.weight.scale.astype(float),
                np.searchsorted(used, x.weight.value),
                x.freedom,
            )
            for x, residual in zip(gaussian, remaining, strict=True)
        ),
        values=None,
        scales=np.zeros(0, np.int64),
    )
    return system, used


def _likelihood_rows(
    draft: LikelihoodDraft, affines: Iterator[record.Affine]
) -> record.LikelihoodRows:
    predictors = tuple(_with_full_columns_dense(next(affines)) for _ in draft.predictors)
    givens = [next(affines) for _ in draft.givens]
    for k in draft.family.summed:
        if givens[k].dense:
            width = int(givens[k].columns().max()) + 1
            givens[k] = record.Affine(givens[k].offset, sparse=givens[k].to_sparse(width))
    return record.LikelihoodRows(draft.name, draft.family, predictors, tuple(givens))


def _compact_effects(
    forms: Sequence[Form], table: effect_table.EffectTable
) -> tuple[list[record.Affine], record.Effects]:
    """Return the forms over the effects that they use, with equal effects merged."""
    affines = [_affine(form) for form in forms]
    used = _used_columns(affines)
    representative = _representatives(table.select(used))
    affines = [_renumbered(x, used, used[representative]) for x in affines]
    used = _used_columns(affines)  # Terms may have cancelled.
    effects = table.select(used)
    # By value and then coefficient, so that a vector's multiples lie together, and β comes first.
    first = np.unique(effects.effect, True)[1]
    coefficient, value = effects.coefficient[first], effects.value[first]
    order = np.lexsort((coefficient, value, coefficient != record.NO_COEFFICIENT))
    affines = [_renumbered(x, used, np.argsort(order)) for x in affines]
    return affines, table.select(used[order])


def _with_full_columns_dense(affine: record.Affine) -> record.Affine:
    """Move the sparse columns that most rows use, such as an intercept, to a dense block."""
    if affine.sparse is None:
        return affine
    is_full = np.bincount(affine.sparse.indices) > _DENSE_SHARE * len(affine)
    if not is_full.any():
        return affine
    columns = np.flatnonzero(is_full)
    rest = affine.sparse.copy()
    rest.data[is_full[rest.indices]] = 0
    rest.eliminate_zeros()
    block = (columns, affine.sparse[:, columns].toarray())
    return record.Affine(affine.offset, (*affine.dense, block), rest if rest.nnz else None)


def _affine(form: Form) -> record.Affine:
    dense, sparse = [], []
    for block in form.blocks:
        if isinstance(block, Dense) and np.sum(block.rows != ABSENT) > _DENSE_SHARE * form.size:
            dense.append((block.columns, block.written_out()))
        else:
            sparse.append(block)
    matrix = replace(form, blocks=tuple(sparse)).matrix() if sparse else None
    return record.Affine(np.array(form.offsets), tuple(x for x in dense if len(x[0])), matrix)


def _used_columns(affines: Sequence[record.Affine]) -> Indices:
    columns = (np.flatnonzero(np.bincount(affine.columns())) for affine in affines)
    return np.unique(np.concatenate([np.zeros(0, np.int64), *columns]))


def _representatives(effects: record.Effects) -> Indices:
    """Return for each effect the first that equals it, looking only at those of one entry."""
    alone = np.bincount(effects.effect, minlength=effects.size)[effects.effect] == 1
    entries = np.column_stack([effects.coefficient, effects.value, effects.scale])[alone]
    _, first, labels = np.unique(entries, True, True, axis=0)
    representative = np.arange(effects.size)
    representative[effects.effect[alone]] = effects.effect[alone][first[labels.reshape(-1)]]
    return representative


def _renumbered(affine: record.Affine, old: Indices, new: Indices) -> record.Affine:
    lookup = np.zeros(old.max(initial=0) + 1, np.int64)
    lookup[old] = new
    dense = tuple((lookup[columns], matrix) for columns, matrix in affine.dense)
    if affine.sparse is None:
        return record.Affine(affine.offset, dense)
    part = affine.sparse
    sparse: csr_array = sparse_rows(
        part.data.astype(float), lookup[part.indices], np.diff(part.indptr)
    )
    sparse.sum_duplicates()
    sparse.eliminate_zeros()
    sparse = widened(sparse, int(sparse.indices.max(initial=0)) + 1)
    return record.Affine(affine.offset, dense, sparse if sparse.nnz else None)

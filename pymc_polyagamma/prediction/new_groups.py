"""Effects for groups that were not fitted, drawn from their priors given each draw."""

import itertools

import numpy as np
from pymc.distributions.shape_utils import change_dist_size
from pytensor.graph.basic import Variable

from pymc_polyagamma.core.resources import require_memory
from pymc_polyagamma.errors import NotConjugateError
from pymc_polyagamma.graph.evaluate import evaluate
from pymc_polyagamma.graph.frozen import INVALID
from pymc_polyagamma.graph.movement import INDEXING
from pymc_polyagamma.graph.traversal import inputs_of, op_name, postorder
from pymc_polyagamma.running.replay import Replay


def with_new_groups(replay: Replay, variable: Variable, rng: np.random.Generator) -> Replay:
    """Lengthen the effects until no group code in a variable's graph is past their end."""
    for _ in range(len(replay.inputs) + 1):
        lookups = (x for x in postorder([replay.tensor(variable)]) if op_name(x) in INDEXING)
        lookup = next((x for x in lookups if _is_past_the_end(x, replay)), None)
        if lookup is None:
            break
        length, axes = _effects_behind(lookup, replay)
        for rv, axis in axes.items():
            replay = lengthened(replay, rv, axis, length, rng)
    return replay


def lengthened(
    replay: Replay, rv: Variable, axis: int, length: int, rng: np.random.Generator
) -> Replay:
    """Add new effects to a variable, which must be independent along that axis."""
    fitted = replay.draws[rv]
    size = list(fitted.shape[1 : fitted.ndim - rv.owner.op.ndim_supp])
    if axis >= len(size):
        raise _not_exchangeable([rv])
    require_memory(16 * fitted.size * length / size[axis], f"{length:,} groups of {rv.name!r}")
    count, size[axis] = size[axis], length
    try:
        longer = change_dist_size(rv, tuple(size))
        replay = with_new_groups(replay, longer, rng)  # Its mean may be a new group's effect too.
        [new] = replay.at_draws(replay.distribution(longer), rng=rng)
    except (*INVALID, NotImplementedError, TypeError) as error:
        raise _not_exchangeable([rv]) from error
    both = np.concatenate([fitted, new.take(range(count, length), axis + 1)], axis + 1)
    return replay.with_draws(rv, both)


def _is_past_the_end(lookup: Variable, replay: Replay) -> bool:
    try:
        evaluate(lookup, replay.dependence.point)
    except IndexError:
        return True
    return False


def _effects_behind(lookup: Variable, replay: Replay) -> tuple[int, dict[Variable, int]]:
    """Find by trial the axes to lengthen, so that the codes fit and the fitted groups stay."""
    (table, *indices), point = inputs_of(lookup), replay.dependence.point
    effects = [x for x, own in replay.inputs.items() if own in replay.dependence.parents(table)]
    old = evaluate(table, point)
    codes = [evaluate(x, point) for x in indices if getattr(x.type, "dtype", "f")[0] in "iu"]
    is_walk = any(op_name(x) == "CumOp" for x in postorder([table]))
    for length, count in itertools.product([int(x.max()) + 1 for x in codes], set(old.shape)):
        options = [
            [*np.flatnonzero(np.equal(replay.draws[x].shape[1:], count)), -1] for x in effects
        ]
        for choice in itertools.product(*options) if count < length and not is_walk else ():
            axes = {x: int(k) for x, k in zip(effects, choice, strict=True) if k >= 0}
            longer = {
                replay.inputs[x]: replay.draws[x][0].take(range(length), k, mode="wrap")
                for x, k in axes.items()
            }
            try:
                new = evaluate([table, lookup], point | longer)[0]
            except INVALID:
                continue
            if np.allclose(new[tuple(map(slice, old.shape))], old):
                return length, axes
    raise _not_exchangeable(effects)


def _not_exchangeable(variables: list[Variable]) -> NotConjugateError:
    names = ", ".join(repr(x.name) for x in variables) or "the data"
    return NotConjugateError(
        f"The new rows have a group past those that were fitted, but the effects from {names} are "
        "not exchangeable: they are tied together, as in a field, or each has a prior of its own. "
        "Use only fitted groups, or fit the model with the new groups in it."
    )

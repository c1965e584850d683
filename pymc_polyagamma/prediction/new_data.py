"""New values for a model's data containers: their checks, and effects for groups that are new."""

import contextlib
import itertools
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
from pymc.distributions.shape_utils import change_dist_size
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Variable

from pymc_polyagamma.core.resources import require_memory
from pymc_polyagamma.errors import NotConjugateError
from pymc_polyagamma.graph.evaluate import evaluate
from pymc_polyagamma.graph.frozen import INVALID
from pymc_polyagamma.graph.movement import INDEXING
from pymc_polyagamma.graph.traversal import inputs_of, op_name, postorder
from pymc_polyagamma.running.replay import Replay, Samples


def replacements(model: Any, data: Mapping[str, Any] | None) -> dict[Variable, np.ndarray]:
    """Map `pm.Data` containers, and the lengths of their dims, to what they would become."""
    if not isinstance(data, Mapping | None):
        raise TypeError("data must map the names of pm.Data containers to values, as {'x': x_new}.")
    containers = {v.name: v for v in model.data_vars if isinstance(v, SharedVariable)}
    values = {}
    for name, value in (data or {}).items():
        if name not in containers:
            raise ValueError(
                f"The model has no pm.Data called {name!r}; it has {list(containers) or 'none'}. "
                "Wrap the covariates in pm.Data, or build the model again on the new rows and pass "
                "that."
            )
        values[containers[name]] = array = _checked(model, name, value)
        for dim, length in zip(model.named_vars_to_dims.get(name, ()), array.shape, strict=False):
            if isinstance(model.dim_lengths.get(dim), SharedVariable):
                values[model.dim_lengths[dim]] = np.asarray(length)
    return values


def _checked(model: Any, name: str, value: Any) -> np.ndarray:
    container = model[name]
    if isinstance(value, pd.DataFrame):
        value = _in_the_models_order(model, name, value)
    try:
        array: np.ndarray = np.ma.filled(np.ma.asarray(value, dtype=float), np.nan)
    except (TypeError, ValueError) as error:
        raise ValueError(f"The new {name!r} must hold only numbers: {error}") from error
    if array.ndim != container.ndim:
        raise ValueError(f"The new {name!r} has {array.ndim} axes, but needs {container.ndim}.")
    if not np.isfinite(array).all():
        first = np.argwhere(~np.isfinite(np.atleast_1d(array)))[0, 0]
        raise ValueError(f"The new {name!r} holds NaN or infinity, first in row {first}.")
    cast = array.astype(container.dtype)
    if cast.dtype.kind != "f" and (cast != array).any():
        raise ValueError(
            f"The new {name!r} has values that its container, of {container.dtype}, cannot hold. "
            "Make the container from floats."
        )
    return cast


def _in_the_models_order(model: Any, name: str, frame: pd.DataFrame) -> pd.DataFrame:
    labels = model.coords.get(model.named_vars_to_dims.get(name, (None,))[-1])
    return frame[list(labels)] if labels and set(labels) == set(frame.columns) else frame


@contextlib.contextmanager
def fitting() -> Iterator[None]:
    """Explain an error that NumPy or PyTensor raises about shapes and indices."""
    try:
        yield
    except (AssertionError, IndexError, TypeError, ValueError) as error:
        if isinstance(error, NotConjugateError):
            raise
        raise ValueError(
            f"The draws and the data do not fit this model ({error}). Give every covariate the "
            "same rows and its original columns. Only predict() takes new groups."
        ) from error


def changes(model: Any, idata: Any, new: Samples) -> dict[Variable, tuple[Any, Any]]:
    """Map the containers that are not as they were in the fit, and their dims, to both values."""
    containers = [x for x in model.data_vars if isinstance(x, SharedVariable)]
    fitted, found = _as_fitted(idata, containers), {}
    for x in containers:
        before, after = evaluate(x, fitted), evaluate(x, new)
        if not np.array_equal(before, after):
            found[x] = before, after
        if before.shape[:1] != after.shape[:1]:
            for dim in model.named_vars_to_dims.get(x.name, ())[:1]:
                found[model.dim_lengths.get(dim)] = before, after
    return found


def check_group_codes(model: Any, rv: Variable, idata: Any, new: Samples) -> None:
    """Raise if an index counts from the end in the rows to predict, and did not in the fit."""
    fitted, outcomes = _stored(idata, "observed_data", rv.name), evaluate(model.rvs_to_values[rv])
    is_rebuilt = fitted is not None and not np.array_equal(fitted.ravel(), np.ravel(outcomes))
    for index in _indices(rv):
        if not set(model.basic_RVs).isdisjoint(postorder([index])):
            continue  # It is a latent class, and not data.
        containers = [x for x in postorder([index]) if isinstance(x, SharedVariable)]
        codes = np.asarray(evaluate(index, new))
        if not (codes < 0).any():
            continue
        if containers:
            is_new = (evaluate(index, _as_fitted(idata, containers)) >= 0).all()
        else:  # The fitted codes are not stored, so we can only tell that these are other rows.
            is_new = is_rebuilt and codes.shape[:1] == np.shape(outcomes)[:1]
        if is_new:
            source = " and ".join(repr(x.name) for x in containers if x.name) or "the new rows"
            raise ValueError(
                f"A group code from {source} is {codes[codes < 0][0]}, first in row "
                f"{np.argwhere(np.atleast_1d(codes) < 0)[0, 0]}. pandas gives -1 to an unseen or "
                "missing level, and as an index it would count from the last group. Give each row "
                "the code, from 0 up, of a group that was fitted. For a new group, "
                "give predict() a code past those."
            )


def _indices(output: Variable) -> list[Variable]:
    nodes = (x.owner for x in postorder([output]) if op_name(x) in INDEXING)
    operands = (x for node in nodes for x in node.inputs[1:])
    return [x for x in operands if getattr(x.type, "dtype", "").startswith("int")]


def _as_fitted(idata: Any, containers: list[Any]) -> Samples:
    """Return the values that the result stores, since `pm.set_data` may have been called."""
    stored = {x: _stored(idata, "constant_data", x.name) for x in containers}
    return {
        x: (array if x.ndim else array.reshape(())).astype(x.dtype)
        for x, array in stored.items()
        if array is not None
    }


def _stored(idata: Any, group: str, name: str | None) -> np.ndarray | None:
    variables = getattr(getattr(idata, group, None), "data_vars", {})
    return variables[name].values if name in variables else None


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

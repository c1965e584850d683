"""Check new values for a model's data containers, and the group codes among them."""

import contextlib
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Variable

from pymc_polyagamma.errors import NotConjugateError
from pymc_polyagamma.graph.evaluate import evaluate
from pymc_polyagamma.graph.movement import INDEXING
from pymc_polyagamma.graph.traversal import op_name, postorder
from pymc_polyagamma.running.replay import Samples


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
            "same rows and its original columns. Only predict() goes "
            "beyond the groups that were fitted."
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

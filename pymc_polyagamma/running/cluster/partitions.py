"""From Dask collections to checked arrays, one partition at a time and on the workers."""

import numbers
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pymc_polyagamma.core.arrays import Matrix, Vector
from pymc_polyagamma.core.variates.general import MAX_SHAPE


@dataclass(frozen=True)
class Table:
    """The names of the columns, and for each partition the lazy (design, outcomes, trials)."""

    columns: list[Any]
    partitions: list[tuple[Any, Any, Any]]


def split_table(X: Any, y: Any, trials: Any, columns: Sequence[Any] | None) -> Table:
    """Line up the partitions of the inputs. Nothing is computed."""
    import dask
    import dask.array as da

    if not dask.is_dask_collection(X) or X.ndim != 2:
        raise TypeError(
            f"`X` must be a two-dimensional Dask array or a Dask DataFrame, not {type(X).__name__}."
            " For data that fits on one machine, write a PyMC model and call sample()."
        )
    if isinstance(X, da.Array):
        if np.isnan(X.shape[1]):
            raise ValueError(
                "The number of columns of `X` is unknown, as after selecting them with a lazy "
                "mask. Compute the mask first, as in X[:, mask.compute()]."
            )
        names = list(range(X.shape[1]) if columns is None else columns)
        if len(names) != X.shape[1]:
            raise ValueError(f"`columns` has {len(names)} names, but X has {X.shape[1]} columns.")
        parts = _partitions(X.rechunk({1: -1}))
    else:
        named = [value for value in (y, trials) if isinstance(value, str)]
        names = [c for c in X.columns if c not in named] if columns is None else list(columns)
        _check_columns(X, names + named)
        if (outcome := y if isinstance(y, str) else getattr(y, "name", None)) in names:
            raise ValueError(f"The outcomes {outcome!r} are also a column of the design. Drop it.")
        parts = _partitions(X[list(dict.fromkeys(names + named))])
    if not names or len(set(names)) < len(names):
        raise ValueError(f"The design needs one or more columns with distinct names, not {names}.")
    outcomes = _aligned("y", y, X, len(parts))
    if trials is None or isinstance(trials, numbers.Real):
        counts = [1 if trials is None else trials] * len(parts)
    else:
        counts = _aligned("trials", trials, X, len(parts))
    return Table(names, list(zip(parts, outcomes, counts, strict=True)))


def _partitions(collection: Any) -> list[Any]:
    import dask.array as da

    if isinstance(collection, da.Array):
        return list(collection.to_delayed().ravel())
    # Dask's optimiser would join the partitions of a narrow selection from Parquet, so that they
    # no longer matched those of another. Simplifying alone still reads only the needed columns.
    return list(collection.simplify().to_delayed(optimize_graph=False))


def _check_columns(frame: Any, names: list[Any]) -> None:
    for name in names:
        if name not in frame.columns:
            raise ValueError(f"X has no column {name!r}. It has {list(frame.columns)}.")
        dtype = frame.dtypes[name]
        if not pd.api.types.is_numeric_dtype(dtype) or pd.api.types.is_complex_dtype(dtype):
            raise ValueError(
                f"Column {name!r} has dtype {dtype}. Encode it as real numbers, or leave it out "
                "with `columns`."
            )


def _aligned(argument: str, vector: Any, X: Any, count: int) -> list[Any]:
    import dask
    import dask.array as da

    if isinstance(vector, str) and not isinstance(X, da.Array):
        return [vector] * count
    if not dask.is_dask_collection(vector) or vector.ndim != 1:
        raise TypeError(
            f"`{argument}` must be a one-dimensional Dask array, a Dask Series, or the name of a "
            f"column of a DataFrame X, not {type(vector).__name__}."
        )
    if isinstance(vector, da.Array) and isinstance(X, da.Array):
        if vector.shape[0] == X.shape[0]:
            vector = vector.rechunk((X.chunks[0],))
        elif not np.isnan(vector.shape[0] + X.shape[0]):
            raise ValueError(f"`{argument}` has {len(vector)} rows, but X has {len(X)}.")
    parts = _partitions(vector)
    if len(parts) != count:
        raise ValueError(
            f"`{argument}` has {len(parts)} partitions, but X has {count}. Partition them alike."
        )
    return parts


def read_partition(
    number: int, columns: list[Any], X: Any, y: Any, trials: Any
) -> tuple[Matrix, Vector, Vector]:
    """Return a partition's design, successes and trials, or refuse its first bad row."""
    y_name, y = _vector(number, "y", y, X)
    trials_name, trials = _vector(number, "trials", trials, X)
    design = _floats(X[columns] if isinstance(X, pd.DataFrame) else X)

    def refuse(bad: np.ndarray, column: Any, values: Vector, rule: str) -> None:
        if bad.any():
            row = int(bad.argmax())
            raise ValueError(
                f"Partition {number}, column {column!r}, has {values[row]:g} in its row {row}; "
                f"{rule}. Mend or drop such rows."
            )

    if not np.isfinite(design).all():
        for column, values in zip(columns, design.T, strict=True):
            refuse(~np.isfinite(values), column, values, "covariates must be finite")
    refuse(~_is_count(trials), trials_name, trials, "trials must be whole and not negative")
    refuse(trials > MAX_SHAPE, trials_name, trials, f"trials must be at most {MAX_SHAPE:g}")
    rule = "outcomes must be whole numbers from 0 to the trials, which are 1 by default"
    refuse(~_is_count(y) | (y > trials), y_name, y, rule)
    return design, y, trials


def _vector(number: int, argument: str, values: Any, X: Any) -> tuple[str, Vector]:
    if isinstance(values, str):
        return values, _floats(X[values])
    if np.ndim(values) == 0:
        return argument, np.full(len(X), float(values))
    labelled = isinstance(values, pd.Series) and isinstance(X, pd.DataFrame)
    if len(values) != len(X) or (labelled and not values.index.equals(X.index)):
        raise ValueError(
            f"In partition {number}, the {len(values)} rows of `{argument}` are not the {len(X)} "
            "rows of X. Partition and order them alike."
        )
    return argument, _floats(values)


def _floats(values: Any) -> np.ndarray:
    if isinstance(values, pd.DataFrame | pd.Series):
        return values.to_numpy(np.float64, na_value=np.nan)
    return np.ma.filled(values.astype(np.float64, casting="same_kind", copy=False), np.nan)


def _is_count(values: Vector) -> np.ndarray:
    return np.isfinite(values) & (values >= 0) & (values == np.floor(values))

"""Checks on the arguments of the public functions."""

import numpy as np
from numpy.typing import ArrayLike


def require(name: str, values: np.ndarray, valid: np.ndarray, rule: str) -> None:
    """Raise a `ValueError` that shows the first of `values` that is not `valid`."""
    if not valid.all():
        index = tuple(np.argwhere(~valid)[0].tolist())
        label = f"{name}{list(index)}" if index else name
        raise ValueError(f"{name} must be {rule}, but {label} is {values[index]}.")


def as_reals(name: str, values: ArrayLike) -> np.ndarray:
    """Return `values` as float64, refusing what a plain conversion would silently alter."""
    if np.ma.is_masked(values):
        raise ValueError(f"{name} has masked entries. Fill or drop them first.")
    array = np.asarray(values)
    if array.dtype.kind not in "biufO":
        raise TypeError(f"{name} must hold real numbers, not {array.dtype}.")
    try:
        return array.astype(np.float64, copy=False)
    except (TypeError, ValueError, OverflowError) as error:
        raise TypeError(f"{name} must hold real numbers: {error}") from error


def parameters(h: ArrayLike, z: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """Return the parameters of a Pólya-Gamma law as checked float64 arrays."""
    shapes, tilts = as_reals("h", h), as_reals("z", z)
    require("h", shapes, np.isfinite(shapes) & (shapes >= 0), "finite and at least 0")
    require("z", tilts, np.isfinite(tilts), "finite")
    return shapes, tilts

"""Draws of random variables.

NumPy's and SciPy's own refuse a huge mean, and a parameter that has rounded out of its range. For
a Bernoulli or a class, they also take many times as long.
"""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.random import Generator
from pytensor.tensor.random.op import RandomVariable

from pymc_polyagamma.graph.interval import LARGEST, SMALLEST

_LARGEST_MEAN = 2.0**62  # Of a count, which must fit in 64 bits.
_ROUNDING, _UNBOUNDED = 1e-6, ("poisson", "beta_binomial")  # The others end in a chance.


def is_built_in(op: Any) -> bool:
    """A user's own density need not add up to 1, nor match the user's own draws."""
    is_theirs = type(op).__module__.partition(".")[0] in ("pymc", "pytensor")
    return isinstance(op, RandomVariable) and is_theirs and "CustomDist" not in type(op).__name__


def draw(op: Any, rng: Generator, size: Any, *parameters: np.ndarray) -> np.ndarray:
    """Do the work of a `RandomVariable`, and advance the generator."""
    own = is_built_in(op) and _DRAWS.get(op.name)
    room = [1 - np.max(parameters[-1], initial=0)] if own and op.name not in _UNBOUNDED else []
    if own and not all(np.min(x, initial=0) > -_ROUNDING for x in (*parameters, *room)):
        raise ValueError(f"a parameter of a {op.name} distribution is NaN or out of its range")
    return np.asarray((own or op.rng_fn)(rng, *parameters, None if size is None else tuple(size)))


def bernoulli(rng: Generator, p: np.ndarray, size: Any = None) -> np.ndarray:
    return rng.random(p.shape if size is None else size) < p


def categorical(rng: Generator, p: np.ndarray, size: Any = None) -> np.ndarray:
    """Draw by the weights on the last axis. One of zero is never chosen."""
    totals = list(itertools.accumulate(np.moveaxis(p, -1, 0)))
    mark = rng.random(p.shape[:-1] if size is None else size) * totals[-1]
    return sum((total <= mark for total in totals[:-1]), np.zeros(np.shape(mark), np.int64))


def _poisson(rng: Generator, mean: np.ndarray, size: Any) -> np.ndarray:
    return rng.poisson(np.clip(mean, 0, _LARGEST_MEAN), size)


def _binomial(rng: Generator, n: np.ndarray, p: np.ndarray, size: Any) -> np.ndarray:
    return rng.binomial(n.astype(np.int64), np.clip(p, 0, 1), size)


def _beta_binomial(rng: Generator, n: Any, alpha: Any, beta: Any, size: Any) -> np.ndarray:
    n, *shapes = np.broadcast_arrays(n, *(np.clip(x, SMALLEST, LARGEST / 4) for x in (alpha, beta)))
    return _binomial(rng, n, rng.beta(shapes[0], shapes[1], size), size)


def _negative_binomial(rng: Generator, n: Any, p: np.ndarray, size: Any) -> np.ndarray:
    """A Poisson with a Gamma mean."""
    n, p = np.broadcast_arrays(np.minimum(n, LARGEST), np.clip(p, SMALLEST, 1))
    return _poisson(rng, rng.standard_gamma(n, size) * (1 - p) / p, size)


_DRAWS: dict[str, Callable[..., Any]] = {
    "bernoulli": bernoulli,
    "categorical": categorical,
    "multinomial": lambda rng, n, p, size: rng.multinomial(n, p, size),
    "poisson": _poisson,
    "binomial": _binomial,
    "beta_binomial": _beta_binomial,
    "negative_binomial": _negative_binomial,
    "geometric": lambda rng, p, size: 1 + _negative_binomial(rng, 1.0, p, size),
}

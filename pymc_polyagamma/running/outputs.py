"""From draws of the value variables to the variables that the user sees."""

import functools
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph.basic import Variable

from pymc_polyagamma.core.resources import installed_memory
from pymc_polyagamma.running.replay import Replay, Samples, log_likelihoods

Draws = Mapping[str, np.ndarray]


class Outputs:
    """The free variables on their own scale and the Deterministics, as `pm.sample` records them.

    Compiling a PyTensor function takes longer than most runs, so it is done only if a replay fails.
    Any other `variables` may be asked for, as named graphs of the value variables.
    """

    def __init__(
        self,
        model: pm.Model,
        var_names: Sequence[str] | None = None,
        seed: int | None = None,
        variables: Sequence[Variable] = (),
    ) -> None:
        self.model = model
        self._seed = seed  # For a Deterministic that is itself random.
        self.variables = list(variables) or _recorded(model, var_names)
        self._derived = [variable for variable in self.variables if variable.owner]

    def __call__(self, chains: Sequence[Draws]) -> list[Draws]:
        """Map each chain's draws by value variable to the same by recorded variable."""
        parts = [np.split(x, len(chains)) for x in self._derive(chains)]
        return [self._by_name(own, [x[k] for x in parts]) for k, own in enumerate(chains)]

    def rehearse(self, point: Draws, count: int, idata_kwargs: Mapping[str, Any]) -> None:
        """Fail before the run, and not after it, if `count` draws cannot be computed or held."""
        [found] = self([{name: value[None] for name, value in point.items()}])
        if {"coords", "dims"}.isdisjoint(idata_kwargs):
            self._check_labels(found)
        if wanted := idata_kwargs.get("log_likelihood"):
            stored = {rv: found[rv.name] for rv in self.model.free_RVs if rv.name in found}
            found = {**found, **log_likelihoods(self.model, stored, wanted)}
        sizes = {name: value.nbytes for name, value in found.items()}
        needed = 2 * count * sum(sizes.values())  # PyMC's converter makes a copy.
        if needed > installed_memory():
            raise MemoryError(
                f"The result would need {needed / 1e9:,.1f} GB, most of all for "
                f"{max(sizes, key=sizes.__getitem__)!r}, and this machine has "
                f"{installed_memory() / 1e9:,.1f} GB. Choose fewer `var_names`, or fewer draws."
            )

    def _check_labels(self, draws: Draws) -> None:
        for name, value in draws.items():
            dims = self.model.named_vars_to_dims.get(name, ())
            for dim, length in zip(dims, value.shape[1:], strict=False):
                if (labels := self.model.coords.get(dim)) is not None and len(labels) != length:
                    raise ValueError(
                        f"{name!r} has {length} elements along {dim!r}, which has {len(labels)} "
                        "labels. Correct its `dims`, or leave it out of `var_names`."
                    )

    def _by_name(self, draws: Draws, arrays: list[np.ndarray]) -> dict[str, np.ndarray]:
        values = dict(draws) | {v.name: x for v, x in zip(self._derived, arrays, strict=True)}
        return {variable.name: values[variable.name] for variable in self.variables}

    def _derive(self, chains: Sequence[Draws]) -> list[np.ndarray]:
        if not self._derived:
            return []
        draws = {x: np.concatenate([own[x.name] for own in chains]) for x in self.model.value_vars}
        try:
            replay, rng = Replay(self.model, draws), np.random.default_rng(self._seed)
            arrays = replay.at_draws(*map(replay.tensor, self._derived), rng=rng)
        except MemoryError:
            raise
        except Exception:  # Operations refuse NumPy each in their own way.
            return self._one_by_one(draws, range(len(draws[self.model.value_vars[0]])))
        # Compiling stabilises some expressions that we do not.
        is_finite = [np.isfinite(x).all(axis=tuple(range(1, x.ndim))) for x in arrays]
        rows = np.flatnonzero(~np.all(is_finite, axis=0))
        for array, part in zip(arrays, self._one_by_one(draws, rows), strict=False):
            array[rows] = part
        return arrays

    def _one_by_one(self, draws: Samples, rows: Iterable[int]) -> list[np.ndarray]:
        results = [self._function({x.name: draws[x][row, ...] for x in draws}) for row in rows]
        return [np.stack(column) for column in zip(*results, strict=True)]

    @functools.cached_property
    def _function(self) -> pm.pytensorf.PointFunc:
        inputs = self.model.value_vars
        return self.model.compile_fn(
            self._derived, inputs=inputs, on_unused_input="ignore", random_seed=self._seed
        )


def _recorded(model: pm.Model, var_names: Sequence[str] | None) -> list[Variable]:
    if var_names is None:
        return list(model.unobserved_value_vars)
    known = [variable.name for variable in model.unobserved_RVs]
    unknown = [name for name in var_names if name not in known]
    if unknown or not len(var_names):
        raise ValueError(f"`var_names` must be some of {known}, but it has {unknown or 'none'}.")
    return list(
        model.replace_rvs_by_values([v for v in model.unobserved_RVs if v.name in var_names])
    )

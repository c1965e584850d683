"""A model's own graph at each draw of a posterior, perhaps on new data."""

import functools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from numpy.random import Generator
from pytensor.graph.basic import Apply, Variable

from pymc_polyagamma.compat import add_group
from pymc_polyagamma.core.resources import installed_memory
from pymc_polyagamma.graph import traversal
from pymc_polyagamma.graph.dependence import Dependence
from pymc_polyagamma.graph.forward import Forward
from pymc_polyagamma.graph.interval import Interval
from pymc_polyagamma.graph.traversal import copy_node, postorder, rebuild, with_dims_of
from pymc_polyagamma.reading.concentration import steady_density
from pymc_polyagamma.reading.factors import Factor
from pymc_polyagamma.running.threads import on_threads

Samples = Mapping[Variable, np.ndarray]
Batches = Iterator[tuple[slice, list[np.ndarray]]]

_MOST_PARTS = 8  # Of the draws. Each has its own random stream, so the threads do not matter.
Draws = Mapping[str, np.ndarray]


class Replay:
    """`draws` of some variables, with the chains end to end. `data` replace some containers.

    An observed variable without draws stands for its outcomes.
    """

    def __init__(self, model: Any, draws: Samples, data: Samples | None = None) -> None:
        self.model, self.draws, self.data = model, draws, data or {}
        self.count = max(map(len, draws.values()), default=1)
        self.inputs = {x: pt.tensor(dtype=x.dtype, shape=draws[x].shape[1:]) for x in draws}
        self.dependence = Dependence(self.inputs.values())
        self._copies = {x: with_dims_of(x, pt.constant(array)) for x, array in self.data.items()}
        for x, own in self.inputs.items():
            self.dependence.point[own], self._copies[x] = draws[x][0, ...], with_dims_of(x, own)
            if x in model.free_RVs and draws[x].size:
                self.dependence.ranges[own] = Interval(1.0 * draws[x].min(), 1.0 * draws[x].max())
        for rv in model.observed_RVs:
            self._copies.setdefault(rv, with_dims_of(rv, self._outcomes(rv)))

    def with_draws(self, rv: Variable, draws: np.ndarray | None) -> "Replay":
        """Return a replay that has these draws of a variable, or none."""
        known = {x: own for x, own in {**self.draws, rv: draws}.items() if own is not None}
        return Replay(self.model, known, self.data)

    def tensor(self, variable: Variable) -> Variable:
        """Return a variable of the model as a plain tensor of the `inputs`."""
        for x in set(self.model.free_RVs).intersection(postorder([variable], known=self._copies)):
            raise ValueError(f"The posterior has no draws of {x.name!r}, which are needed.")
        return traversal.lowered(rebuild([variable], self._copies, _copy_resized))[0]

    def distribution(self, rv: Variable) -> Variable:
        """Return a random variable's distribution, given the others."""
        return self.tensor(copy_node(rv.owner, rv.owner.inputs)[rv.index])

    def factor(self, rv: Variable) -> Factor:
        point, checks = self._outcomes(rv), self.model.check_bounds
        return Factor(rv.name, point, self.distribution(rv), checks_bounds=checks)

    def log_likelihood(self, factor: Factor) -> Variable:
        return steady_density(factor.logp, factor, self.dependence)

    def at_draws(self, *tensors: Variable, rng: Generator | None = None) -> list[np.ndarray]:
        """Return each tensor at each draw, along a first axis."""
        results = [np.empty((self.count, *self.dependence.shape(x)), x.dtype) for x in tensors]

        def store(batches: Batches) -> None:
            for rows, arrays in batches:
                for result, array in zip(results, arrays, strict=True):
                    result[rows] = array

        self.in_parts(tensors, store, rng)
        return results

    def in_parts(
        self, tensors: Sequence[Variable], use: Callable[[Batches], Any], rng: Any = None
    ) -> list[Any]:
        """Return what `use` makes of each part of the draws, which it gets a few at a time."""
        parents = self.dependence.parents(*tensors)
        needed = [x for x in self.inputs if self.inputs[x] in parents]
        forward = Forward(tensors, [self.inputs[x] for x in needed], self.dependence)
        flat = [np.zeros((self.count, 0)), *(self.draws[x].reshape(self.count, -1) for x in needed)]
        starts = np.arange(0, self.count, forward.batch)
        parts = np.array_split(starts, min(_MOST_PARTS, len(starts)))

        def batches(firsts: np.ndarray, seed: int) -> Batches:
            at, own = forward.bind(), Generator(np.random.SFC64(seed))  # The quickest of NumPy's.
            for rows in (slice(first, first + forward.batch) for first in firsts):
                yield rows, at(np.hstack([x[rows] for x in flat]), own)

        seeds = np.random.default_rng(rng or 0).integers(2**63, size=len(parts))
        return on_threads(use, list(map(batches, parts, seeds)))

    def _outcomes(self, rv: Variable) -> Variable:
        data = self.model.rvs_to_values[rv]
        is_named = traversal.has_named_dims(data)
        return self.tensor(data.transpose(*rv.type.dims) if is_named else data)


def _copy_resized(node: Apply, inputs: Sequence[Variable]) -> list[Variable]:
    pairs = zip(node.inputs, inputs, strict=True)
    if all(old.type == new.type or old.type.is_super(new.type) for old, new in pairs):
        return copy_node(node, inputs)
    return list(node.op.make_node(*inputs).outputs)


def draws_of(posterior: xr.Dataset, model: Any) -> Samples:
    """Return those of the free variables that a posterior has, with the chains end to end."""
    held = [rv for rv in model.free_RVs if rv.name in posterior]
    if not held:
        known = ", ".join(repr(rv.name) for rv in model.free_RVs)
        raise ValueError(f"The posterior has no draws of {known or 'any free variable'}.")
    arrays = {x: posterior[x.name].transpose("chain", "draw", ...).values for x in held}
    count = posterior.sizes["chain"] * posterior.sizes["draw"]
    return {rv: x.reshape(count, *x.shape[2:]) for rv, x in arrays.items()}


def by_chain(draws: np.ndarray, posterior: xr.Dataset, labels: Mapping[str, Any]) -> xr.DataArray:
    """Undo `draws_of`, given the labels along each other dim."""
    coords = {x: posterior[x].values for x in ("chain", "draw")} | dict(labels)
    shape = (posterior.sizes["chain"], posterior.sizes["draw"], *draws.shape[1:])
    return xr.DataArray(draws.reshape(shape), coords, list(coords))


def log_likelihoods(model: Any, draws: Samples, wanted: Any) -> dict[str, np.ndarray]:
    """Return that of each row at each draw, for all outcomes or for those that are named."""
    replay, observed = Replay(model, draws), {rv.name: rv for rv in model.observed_RVs}
    names = list(observed if isinstance(wanted, bool) else wanted)
    for name in set(names) - observed.keys():
        raise ValueError(f"`log_likelihood` must be some of {list(observed)}, not {name!r}.")
    densities = (replay.log_likelihood(replay.factor(observed[name])) for name in names)
    return {name: replay.at_draws(x)[0] for name, x in zip(names, densities, strict=True)}


def add_log_likelihood(idata: Any, model: Any, wanted: Any) -> None:
    """Add the group that `pm.compute_log_likelihood` would."""
    if wanted and model.observed_RVs:
        posterior, data, arrays = idata["posterior"], idata["observed_data"], {}
        for name, draws in log_likelihoods(model, draws_of(posterior, model), wanted).items():
            labels = {dim: data[dim].variable for dim in data[name].dims[: draws.ndim - 1]}
            arrays[name] = by_chain(draws, posterior, labels)
        add_group(idata, "log_likelihood", xr.Dataset(arrays, attrs=data.attrs))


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
        needed = set(postorder(self.variables))
        self.inputs = [x for x in model.value_vars if x in needed] or model.value_vars

    def __call__(self, chains: Sequence[Draws]) -> list[Draws]:
        """Map each chain's draws by value variable to the same by recorded variable."""
        found = list(map(dict, chains))
        for variable, draws in zip(self._derived, self._derive(chains), strict=True):
            for own, part in zip(found, np.split(draws, len(chains)), strict=True):
                own[variable.name] = part
        return [{x.name: own[x.name] for x in self.variables} for own in found]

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

    def _derive(self, chains: Sequence[Draws]) -> list[np.ndarray]:
        if not self._derived:
            return []
        draws = {x: np.concatenate([own[x.name] for own in chains]) for x in self.inputs}
        try:
            replay, rng = Replay(self.model, draws), np.random.default_rng(self._seed)
            arrays = replay.at_draws(*map(replay.tensor, self._derived), rng=rng)
        except MemoryError:
            raise
        except Exception:  # Operations refuse NumPy each in their own way.
            return self._one_by_one(draws, range(len(draws[self.inputs[0]])))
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
        return self.model.compile_fn(
            self._derived, inputs=self.inputs, on_unused_input="ignore", random_seed=self._seed
        )


def _recorded(model: pm.Model, var_names: Sequence[str] | None) -> list[Variable]:
    if var_names is None:
        return list(model.unobserved_value_vars)
    known = [variable.name for variable in model.unobserved_RVs]
    unknown = [name for name in var_names if name not in known]
    if unknown or not len(var_names):
        raise ValueError(f"`var_names` must be some of {known}, but it has {unknown or 'none'}.")
    wanted = [variable for variable in model.unobserved_RVs if variable.name in var_names]
    return list(model.replace_rvs_by_values(wanted))

"""A model's own graph at each draw of a posterior, perhaps on new data. Nothing is compiled."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph.basic import Apply, Variable

from pymc_polyagamma.compat import add_group
from pymc_polyagamma.graph.dependence import Dependence
from pymc_polyagamma.graph.forward import Forward
from pymc_polyagamma.graph.interval import Interval
from pymc_polyagamma.graph.traversal import copy_node, has_named_dims, lowered, postorder, rebuild
from pymc_polyagamma.reading.concentration import steady_density
from pymc_polyagamma.reading.factors import Factor
from pymc_polyagamma.running.threads import default_cores

_PARTS = 8  # Of the draws. Each has its own random stream, so the threads do not matter.


class Replay:
    """`draws` are arrays by name, with the chains end to end. `data` replace some containers.

    An observed variable without draws stands for its outcomes.
    """

    def __init__(
        self, model: Any, draws: Mapping[str, np.ndarray], data: Mapping[Variable, Any]
    ) -> None:
        self.model, self.draws, self.data = model, draws, data
        self.inputs = {
            x: pt.tensor(x, dtype=model[x].dtype, shape=draws[x].shape[1:]) for x in draws
        }
        self.dependence = Dependence(self.inputs.values())
        self._copies = {x: _like(x, pt.constant(array)) for x, array in data.items()}
        for name, own in self.inputs.items():
            self.dependence.point[own] = draws[name][0, ...]
            if model[name] not in model.observed_RVs and draws[name].size:
                self.dependence.ranges[own] = Interval(
                    1.0 * draws[name].min(), 1.0 * draws[name].max()
                )
            self._copies[model[name]] = _like(model[name], own)
        for rv in model.observed_RVs:
            self._copies.setdefault(rv, _like(rv, self._outcomes(rv)))

    def tensor(self, variable: Variable) -> Variable:
        """Return a variable of the model as a plain tensor of the `inputs`."""
        for x in set(self.model.free_RVs).intersection(postorder([variable], known=self._copies)):
            raise ValueError(f"The posterior has no draws of {x.name!r}, which are needed.")
        return lowered(rebuild([variable], self._copies, _copy_resized))[0]

    def distribution(self, rv: Variable) -> Variable:
        """Return a random variable's distribution, given the others."""
        return self.tensor(copy_node(rv.owner, rv.owner.inputs)[rv.index])

    def factor(self, rv: Variable) -> Factor:
        point, checks = self._outcomes(rv), self.model.check_bounds
        return Factor(rv.name, point, self.distribution(rv), checks_bounds=checks)

    def log_likelihood(self, factor: Factor) -> Variable:
        return steady_density(factor.logp, factor, self.dependence)

    def at_draws(self, tensor: Variable, rng: np.random.Generator | None = None) -> np.ndarray:
        """Return a tensor at each draw, along a first axis."""
        count = len(next(iter(self.draws.values())))
        dtype = float if tensor.dtype[0] == "f" else tensor.dtype
        result = np.empty((count, *self.dependence.shape(tensor)), dtype)
        self.visit(tensor, result.__setitem__, rng, default_cores())
        return result

    def visit(
        self, tensor: Variable, use: Callable[[slice, np.ndarray], None], rng: Any, threads: int
    ) -> None:
        """Hand `use` a few draws at a time, and the tensor at those."""
        names = [x for x in self.inputs if self.inputs[x] in self.dependence.parents(tensor)]
        forward = Forward([tensor], [self.inputs[x] for x in names], self.dependence)
        count = len(next(iter(self.draws.values())))
        points = np.hstack(
            [np.zeros((count, 0)), *(self.draws[x].reshape(count, -1) for x in names)]
        )
        ends = np.linspace(0, count, _PARTS + 1).astype(int)
        spare = [forward.bind() for _ in range(threads)]

        def work(start: int, stop: int, own: np.random.Generator) -> None:
            at = spare.pop()
            try:
                for first in range(start, stop, forward.batch):
                    rows = slice(first, min(first + forward.batch, stop))
                    use(rows, at(points[rows], own)[0])
            finally:
                spare.append(at)

        with ThreadPoolExecutor(threads) as pool:
            list(pool.map(work, ends, ends[1:], rng.spawn(_PARTS) if rng else [None] * _PARTS))

    def _outcomes(self, rv: Variable) -> Variable:
        data = self.model.rvs_to_values[rv]
        return self.tensor(data.transpose(*rv.type.dims) if has_named_dims(data) else data)


def _like(rv: Variable, tensor: Variable) -> Variable:
    if not has_named_dims(rv):
        return tensor
    from pytensor.xtensor import as_xtensor  # Importing it warns that it is experimental.

    return as_xtensor(tensor, dims=rv.type.dims)


def _copy_resized(node: Apply, inputs: Sequence[Variable]) -> list[Variable]:
    pairs = zip(node.inputs, inputs, strict=True)
    if all(old.type == new.type or old.type.is_super(new.type) for old, new in pairs):
        return copy_node(node, inputs)
    return list(node.op.make_node(*inputs).outputs)


def draws_of(posterior: xr.Dataset, model: Any) -> dict[str, np.ndarray]:
    """Return those of the free variables that a posterior has, with the chains end to end."""
    names = [rv.name for rv in model.free_RVs if rv.name in posterior]
    if not names:
        known = ", ".join(repr(rv.name) for rv in model.free_RVs)
        raise ValueError(f"The posterior has no draws of {known or 'any free variable'}.")
    arrays = {x: posterior[x].transpose("chain", "draw", ...).values for x in names}
    count = posterior.sizes["chain"] * posterior.sizes["draw"]
    return {name: x.reshape(count, *x.shape[2:]) for name, x in arrays.items()}


def by_chain(draws: np.ndarray, posterior: xr.Dataset, labels: Mapping[str, Any]) -> xr.DataArray:
    """Undo `draws_of`, given the labels along each other dim."""
    coords = {x: posterior[x].values for x in ("chain", "draw")} | dict(labels)
    shape = (posterior.sizes["chain"], posterior.sizes["draw"], *draws.shape[1:])
    return xr.DataArray(draws.reshape(shape), coords, list(coords))


def add_log_likelihood(idata: Any, model: Any, wanted: bool | Iterable[str]) -> None:
    """Add the group that `pm.compute_log_likelihood` would, for all outcomes or for some."""
    if not wanted or not model.observed_RVs:
        return
    posterior, observed = idata["posterior"], {rv.name: rv for rv in model.observed_RVs}
    replay, arrays = Replay(model, draws_of(posterior, model), {}), {}
    for name in observed if isinstance(wanted, bool) else wanted:
        if name not in observed:
            raise ValueError(f"`log_likelihood` must be some of {list(observed)}, not {name!r}.")
        draws = replay.at_draws(replay.log_likelihood(replay.factor(observed[name])))
        data = idata["observed_data"][name]
        labels = {dim: data[dim].variable for dim in data.dims[: draws.ndim - 1]}
        arrays[name] = by_chain(draws, posterior, labels)
    add_group(idata, "log_likelihood", xr.Dataset(arrays, attrs=idata["observed_data"].attrs))

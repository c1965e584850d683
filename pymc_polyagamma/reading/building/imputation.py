"""Exact draws of the variables and missing outcomes that the chain has summed out."""

import copy

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_polyagamma.core.arrays import Matrix, Vector
from pymc_polyagamma.graph import forward, traversal
from pymc_polyagamma.reading.building.placement import Layout
from pymc_polyagamma.reading.factors import Factor, ModelGraph
from pymc_polyagamma.reading.planning.latents import Latent


class Imputer:
    """Draws the value variable `name`, given the rest of the state."""

    def __init__(self, latent: Latent, graph: ModelGraph, layout: Layout) -> None:
        prior, marginal, dependence = latent.prior, latent.marginal, graph.dependence
        self._variable, self._draw = layout.variables[prior.value], marginal and marginal.draw
        self.name, self.is_summed = self._variable.name, marginal is not None
        level = sum(x.sum() for x in (prior.logp, prior.jacobian) if x is not None)
        stages = [marginal.parameters] if marginal else [[_prior_draw(prior, graph)], [level]]
        inputs = sorted(dependence.parents(*stages[0], *stages[-1]), key=graph.values.index)
        self._stages = [forward.Forward(tensors, inputs, dependence) for tensors in stages]
        self._inputs, self._batch = layout.indices(inputs), self._stages[0].batch
        self._bound: list[forward.AtPoints] = []

    def for_one_thread(self) -> "Imputer":
        """Return a copy that keeps its working memory between calls, and cannot be pickled."""
        own = copy.copy(self)
        own._bound = [stage.bind() for stage in self._stages]
        return own

    def draw(
        self, states: Matrix, rng: np.random.Generator, lp: Vector | None = None
    ) -> np.ndarray:
        """Return one draw for each row of `states`, and write it there for the imputers after.

        Each draw's log density is added to `lp`.
        """
        bound = self._bound or [stage.bind() for stage in self._stages]
        draws = np.empty((len(states), *self._variable.shape), self._variable.dtype)
        for start in range(0, len(states), self._batch):
            own = slice(start, start + self._batch)
            found = bound[0](states[own, self._inputs], rng)
            drawn, terms = self._draw(rng, *found) if self._draw else (found[0], None)
            draws[own] = drawn.reshape(draws[own].shape)
            states[own, self._variable.span] = drawn.reshape(len(drawn), -1)
            if lp is not None:
                terms = bound[1](states[own, self._inputs], rng)[0] if terms is None else terms
                lp[own] += terms.reshape(len(drawn), -1).sum(axis=1)
        return draws


def _prior_draw(prior: Factor, graph: ModelGraph) -> Variable:
    if prior.transform is None:
        return prior.distribution
    inside = graph.dependence.ranges[prior.point]  # A draw may round to the end of its support.
    drawn = pt.clip(prior.distribution, np.float64(inside.low), np.float64(inside.high))
    return prior.transform.forward(drawn, *traversal.inputs_of(prior.distribution))

"""PyMC's own density of a model's continuous unknowns, with the discrete ones summed out."""

import itertools
import math
from dataclasses import dataclass

import numpy as np
import pymc as pm
from pytensor.graph.traversal import ancestors

from pymc_polyagamma.graph.evaluate import evaluate
from tests.generated.batched import BatchedGraph

_CHUNK = 4096  # Points at a time, so that the arrays stay in the cache.


@dataclass(frozen=True)
class Evaluation:
    """What is known at each of some points, which lie along the last axis."""

    logp: np.ndarray
    unknowns: np.ndarray  # The continuous ones, on the user's scale.
    chances: (
        np.ndarray
    )  # That each discrete unknown is high, and each missing outcome what was withheld.


class Density:
    """`withheld` gives, for each imputed variable, a list of values of which one is possible."""

    def __init__(self, model, withheld, supports=None):
        self._values = {rv.name: model.rvs_to_values[rv] for rv in model.free_RVs}
        self._withheld = withheld
        self._continuous = [rv.name for rv in model.free_RVs if rv.dtype.startswith("float")]
        self._indicators = [x for x in self._values if x not in [*self._continuous, *withheld]]
        self.shapes = {name: np.shape(values[0]) for name, values in withheld.items()}
        self.shapes |= {
            x.name: _value_shape(model, x) for x in model.free_RVs if x.name not in withheld
        }
        self.unknown_names = _elements({x: _shape(model[x]) for x in self._continuous})
        own = {x: (supports or {}).get(x, range(2)) for x in self._indicators}
        # An event is that a number is above a low one of its states.
        self._marks = {x: states[min(len(states) // 3, 6)] for x, states in own.items()}
        self.event_names = [
            f"{element} > {mark}"
            for x, mark in self._marks.items()
            for element in _elements({x: self.shapes[x]})
        ]
        self.event_names += [
            f"{x} = withheld" for x in _elements({x: self.shapes[x] for x in withheld})
        ]
        self.size = self._count(self._continuous)
        elements = [x for x in own for _ in range(self._count([x]))]
        self._states = np.array(list(itertools.product(*(own[x] for x in elements))))
        self._state_marks = np.array([self._marks[x] for x in elements])

        factors = model.basic_RVs + model.potentials
        terms = model.logp(factors, sum=False)
        self._missing_terms = [[x.name for x in factors].index(name) for name in withheld]
        unknowns = model.replace_rvs_by_values([model[name] for name in self._continuous])
        self._terms = len(terms)
        self._graph = BatchedGraph(
            list(self._values.values()), terms + unknowns, model.check_bounds
        )
        self._funnels = {
            rv.name: BatchedGraph(
                list(self._values.values()),
                model.replace_rvs_by_values(rv.owner.op.dist_params(rv.owner)),
            )
            for rv in model.free_RVs
            if _is_centred_effect(model, rv)
        }

    def __call__(self, points):
        starts = range(0, points.shape[1], _CHUNK)
        parts = [self._summed_out(points[:, start : start + _CHUNK]) for start in starts]
        return Evaluation(*(np.concatenate(each, axis=-1) for each in zip(*parts, strict=True)))

    def joint(self, draws):
        """Return the log density of all value variables, and where floating point cannot give it.

        `draws` maps the names of value variables to arrays whose first axis counts the draws.
        """
        given = {value: np.moveaxis(draws[value.name], 0, -1) for value in self._values.values()}
        results, is_noise, is_saturated = self._graph(given)
        logp = _total(results[: self._terms])
        return logp, is_noise | (logp == np.inf) | (is_saturated & ~np.isfinite(logp))

    def read(self, draws):
        """Lay out draws as the points, the `unknowns` and the `chances` of an evaluation."""

        def stacked(arrays):
            size = len(draws[self._continuous[0]])
            return np.concatenate([np.zeros((0, size)), *(x.reshape(size, -1).T for x in arrays)])

        events = [draws[name] > mark for name, mark in self._marks.items()]
        events += [draws[name] == values[0] for name, values in self._withheld.items()]
        values = {name: draws[self._values[name].name] for name in self._continuous}
        given = self._cut(self._continuous, stacked(values.values()))
        for name, parameters in self._funnels.items():
            centre, scale = parameters(given)[0]
            values[name] = np.moveaxis((given[self._values[name]] - centre) / scale, -1, 0)
        points = stacked(values.values())
        return points, stacked(draws[name] for name in self._continuous), stacked(events)

    def _count(self, names):
        return sum(math.prod(self.shapes[name]) for name in names)

    def _cut(self, names, rows):
        ends = np.cumsum([math.prod(self.shapes[name]) for name in names], dtype=int)
        parts = zip(names, np.split(rows, ends), strict=False)
        return {self._values[name]: x.reshape(*self.shapes[name], -1) for name, x in parts}

    def _summed_out(self, points):
        logps, chances = [], []
        values, log_jacobian = self._values_at(points)
        for state in self._states:
            given = values | self._cut(self._indicators, state)
            logp, unknowns, of_missing = self._given_indicators(given)
            logps.append(logp)
            chances.append(
                np.vstack([np.outer(state > self._state_marks, np.ones(len(logp))), *of_missing])
            )
        logp = np.logaddexp.reduce(logps)
        with np.errstate(invalid="ignore"):
            weighted = np.exp(np.array(logps) - logp)[:, None] * np.nan_to_num(chances)
        return np.where(np.isfinite(logp), logp + log_jacobian, -np.inf), unknowns, weighted.sum(0)

    def _values_at(self, points):
        """A point holds centred effects in units of their scale: no grid fits a funnel's neck."""
        values, log_jacobian = self._cut(self._continuous, points), np.zeros(points.shape[1])
        for name, parameters in self._funnels.items():
            (centre, scale), value = parameters(values)[0], self._values[name]
            with np.errstate(all="ignore"):
                values[value] = centre + scale * values[value]
                log_jacobian += _total([np.broadcast_to(np.log(abs(scale)), values[value].shape)])
        return values, np.nan_to_num(log_jacobian, posinf=0, neginf=0)

    def _given_indicators(self, given):
        """A missing outcome's probabilities sum to 1 if any value is possible, and else to 0."""
        results, is_noise, _ = self._graph(given | self._imputed(0))
        terms, unknowns = results[: self._terms], results[self._terms :]
        logp = _total([x for i, x in enumerate(terms) if i not in self._missing_terms])
        logp[is_noise | ~np.isfinite(logp)] = -np.inf
        missing = [terms[i] for i in self._missing_terms]
        if missing:
            is_possible = np.isfinite(np.vstack(missing))
            for attempt in range(1, min(map(len, self._withheld.values()))):
                if (open_ := np.isfinite(logp) & ~is_possible.all(0)).any():
                    some = {k: x[..., open_] if x.shape[-1] > 1 else x for k, x in given.items()}
                    again = self._graph(some | self._imputed(attempt))[0]
                    is_possible[:, open_] |= np.isfinite(
                        np.vstack([again[i] for i in self._missing_terms])
                    )
            logp[~is_possible.all(0)] = -np.inf
        with np.errstate(over="ignore"):
            chances = [np.exp(x) for x in missing]
        return logp, np.vstack([x.reshape(-1, len(logp)) for x in unknowns]), chances

    def _imputed(self, attempt):
        return {self._values[name]: x[attempt][:, None] for name, x in self._withheld.items()}


def _is_centred_effect(model, rv):
    if not isinstance(rv.owner.op, pm.Normal) or model.rvs_to_transforms[rv]:
        return False
    scale = rv.owner.op.dist_params(rv.owner)[1]
    return not set(model.free_RVs).isdisjoint(ancestors([scale]))


def _total(terms):
    with np.errstate(invalid="ignore", over="ignore"):
        return sum(x.sum(axis=tuple(range(x.ndim - 1)), dtype=float) for x in terms)


def _elements(shapes):
    return [f"{name}{list(i) or ''}" for name, shape in shapes.items() for i in np.ndindex(shape)]


def _shape(variable):
    shape = variable.type.shape
    return np.shape(evaluate(variable)) if None in shape else shape


def _value_shape(model, rv):
    transform = model.rvs_to_transforms[rv]
    return _shape(transform.forward(rv, *rv.owner.inputs) if transform else rv)

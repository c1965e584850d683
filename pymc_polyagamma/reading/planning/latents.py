"""Take out of a model the variables that can be drawn exactly, after the rest."""

import functools
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import DiracDeltaRV
from pymc.distributions.transforms import _default_transform
from pytensor.graph.basic import Variable
from pytensor.raise_op import CheckAndRaise

from pymc_polyagamma.errors import NotConjugateError
from pymc_polyagamma.graph.dependence import Dependence
from pymc_polyagamma.graph.drawing import is_built_in
from pymc_polyagamma.graph.ranges import always_holds, range_of
from pymc_polyagamma.graph.traversal import has_named_dims, inputs_of, op_of, postorder
from pymc_polyagamma.reading.factors import Factor, ModelGraph, parameters
from pymc_polyagamma.reading.likelihoods import conjugate, links, readers
from pymc_polyagamma.reading.likelihoods.conditions import conditions
from pymc_polyagamma.reading.likelihoods.conjugate import sum_trials
from pymc_polyagamma.reading.likelihoods.summing_out import Marginal, is_binary, sum_out
from pymc_polyagamma.reading.planning.readings import Reader, Reading

# With a chance of zero, which PyMC's checks allow, these wait for ever and no outcome is possible.
_WAITING_TIMES = (pm.Geometric.rv_type, pm.NegativeBinomial.rv_type)


def _can_be_drawn(prior: Factor, dependence: Dependence) -> bool:
    """Tell a variable whose draws are known to follow its density, and that to add up to 1."""
    if has_named_dims(prior.value):
        return False
    if prior.is_partial:
        return prior.transform is None and _is_plain_mixture(prior, dependence)
    if not _is_known(prior.op) or prior.kind in ("Flat", "HalfFlat", "ICAR"):
        return False
    # Another transform, such as an ordering, may cut the support.
    usual = _default_transform(prior.op, prior.distribution)
    return prior.transform is None or _formula_of(prior.transform) == _formula_of(usual)


def _formula_of(transform: object) -> object:
    bounds = getattr(transform, "args_fn", None)
    return type(transform), getattr(bounds, "__code__", bounds)


def _is_known(op: object) -> bool:
    return is_built_in(op) or isinstance(op, DiracDeltaRV)


def _is_plain_mixture(prior: Factor, dependence: Dependence) -> bool:
    """Tell one of known distributions of numbers, none of which can drop out by its range."""
    whole = inputs_of(prior.distribution)[0]
    parts = inputs_of(whole)[2:] if type(op_of(whole)) is pm.Mixture.rv_type else ()
    return len(parts) > 1 and all(
        _is_known(x.op) and not any(x.op.ndims_params) and not _open_conditions(x, dependence)
        for x in (Factor(prior.name, pt.zeros((), part.dtype), part) for part in parts)
    )


def range_limits(prior: Factor, dependence: Dependence) -> list[Factor]:
    """Return what is left of a factor once its outcome is integrated out: 0, or minus infinity."""
    if prior.is_partial:  # The density of the rows that were seen checks the weights of all.
        return []
    tests: dict[tuple[int, ...], list[Variable]] = {}
    for test in _open_conditions(prior, dependence):
        if dependence.is_constant(test):
            raise NotConjugateError(
                f"A fixed parameter of {prior.description} is out of range. "
                "model.debug() shows which."
            )
        tests.setdefault(dependence.shape(test), []).append(test)
    return [
        Factor(
            prior.name, pt.switch(functools.reduce(pt.and_, own), 0.0, -np.inf), stands_for=prior
        )
        for own in tests.values()
    ]


def _open_conditions(prior: Factor, dependence: Dependence) -> list[Variable]:
    """List the conditions on a variable's parameters that are not proved to hold."""
    own = parameters(prior.distribution)
    below = set(postorder(own))
    checks = postorder([prior.checked_logp], known=below)
    checks = (x for x in checks if isinstance(op_of(x), CheckAndRaise))
    found = [y for x in checks for y in conditions(x, dependence)]
    found += [own[-1] > 0] if type(prior.op) in _WAITING_TIMES else []
    has_nan = any(np.isnan(dependence.number(x)).any() for x in own)  # As from a hole in the data.
    found += [abs(x) < np.inf for x in own if has_nan or not range_of(x, dependence).is_finite]
    outcome = readers.read_outcome(prior, links.Links(dependence, prior.description))
    if (
        outcome
        and not has_nan
        and not any(range_of(x, dependence).may_be_nan for x in outcome.predictors)
    ):
        # A family's link keeps its chance or mean in range, which leaves the number of trials.
        found = [x for x in found if own[-1] not in postorder([x])]
    return [
        x for x in found if not always_holds(x, dependence) or (has_nan and dependence.parents(x))
    ]


@dataclass(frozen=True, eq=False)
class Latent:
    """A variable that is drawn from its prior, or from its conditional if it has a `marginal`."""

    prior: Factor
    parents: frozenset[Variable]
    marginal: Marginal | None = None


def read_model(
    graph: ModelGraph, excluded: Collection[Variable], needs_omega: bool, hides_variances: bool
) -> tuple[list[Reading], list[Latent]]:
    """Return the readings of what remains, and the latents in the order in which to draw them."""
    reader = Reader(graph, frozenset(excluded), needs_omega, hides_variances and not needs_omega)
    parents = {factor: graph.parents(factor) for factor in graph.factors}
    free = [x for x in graph.priors.values() if x.value not in excluded]
    read, dependence = functools.cache(reader.read), graph.dependence
    alone, summed, readings = list[Latent](), list[Latent](), list[Reading]()

    def users_of(prior: Factor) -> list[Factor]:
        return [x for x, own in parents.items() if prior.value in own and x is not prior]

    def is_last() -> bool:  # A chain needs something to move.
        return len(alone) + len(summed) + 1 >= len(free)

    for prior in reversed(free):  # Once a variable has gone, its parents may stand alone too.
        if users_of(prior) or is_last() or not _can_be_drawn(prior, dependence):
            continue
        with prior.evaluating():
            limits = [x for x in map(read, range_limits(prior, dependence)) if not x.is_void]
        # Without PyMC's checks, its chances need not add up to 1 beyond the limits.
        if all(
            prior.checks_bounds and not x.barred and prior.value not in x.parents for x in limits
        ):
            alone.insert(0, Latent(prior, parents.pop(prior) - {prior.value}))
            parents |= {x.factor: x.parents for x in limits}
    for prior in () if needs_omega else free:
        users = users_of(prior)
        if prior not in parents or not users or any(x.value is not None for x in users):
            continue
        # A likelihood that already stands for a marginal is no longer among the factors.
        is_spent = any(prior.value in reading.parents for reading in readings)
        if is_last() or is_spent or all(reader.suits_jumps(prior.value, x) for x in users):
            continue
        with users[0].evaluating():
            marginal = _marginal(prior, users, dependence)
            terms = zip(marginal.terms if marginal else (), [users[0], *users], strict=False)
            factors = [Factor(x.name, y, stands_for=x) for y, x in terms if dependence.size(y)]
        own = list(map(reader.read, factors))
        if own and all(reading.outcomes or not reading.parents for reading in own):
            own[0].is_discrete |= is_binary(prior)
            readings += own
            summed.append(Latent(prior, own[0].parents, marginal))
            parents = {x: known for x, known in parents.items() if x not in (prior, *users)}
    return [*map(read, parents), *readings], summed + alone


def _marginal(prior: Factor, users: list[Factor], dependence: Dependence) -> Marginal | None:
    if has_named_dims(prior.value) or prior.is_partial:
        return None
    if prior.point.dtype[0] == "f":
        return None if users[1:] else conjugate.integrate_out(prior, users[0], dependence)
    trials = None if users[1:] else sum_trials(prior, users[0], dependence)
    return trials or sum_out(prior, users, dependence)

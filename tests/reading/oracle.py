"""Small data for the detector's tests, and the comparison with PyMC's own density."""

import itertools
import warnings

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.logprob.utils import ParameterValueError
from pytensor.compile.mode import Mode
from scipy.special import logsumexp

from pymc_polyagamma.core.plain_density import log_density
from pymc_polyagamma.core.state import Integers
from pymc_polyagamma.reading import detect
from pymc_polyagamma.running.starts import state_at

_rng = np.random.default_rng(0)
N, P, GROUPS = 12, 3, 4
X = _rng.normal(size=(N, P))
x = _rng.normal(size=N)
group = np.arange(N) % GROUPS
y = _rng.integers(0, 2, N)
counts = _rng.integers(0, 6, N)
labels = np.arange(N) % 3


def normal(name="b", shape=P):
    """A prior whose mean and scale would show if they were dropped or confused."""
    return pm.Normal(name, 0.4, 1.7, shape=shape)


def unknown_count(name, mean, **options):
    """A Poisson variable whose support we cannot see, and so leave to another step."""
    logp = lambda value, mu: pm.logp(pm.Poisson.dist(mu), value)  # noqa: E731
    start = lambda rv, size, mu: pt.zeros(rv.shape, "int64") + mean  # noqa: E731
    return pm.CustomDist(name, mean, logp=logp, support_point=start, dtype="int64", **options)


def bernoulli(eta, name="y"):
    return pm.Bernoulli(name, logit_p=eta, observed=y)


def build(write):
    with pm.Model() as model, warnings.catch_warnings():
        warnings.simplefilter("ignore", pm.exceptions.ImputationWarning)
        write()
    return model


def missing(data):
    return np.ma.masked_array(data, np.arange(np.size(data)).reshape(np.shape(data)) % 5 == 1)


def pymc_density(model, without=()):
    """PyMC's whole log density, run by PyTensor's Python backend: it shares no code with ours."""
    factors = [f for f in model.basic_RVs + model.potentials if f.name not in without]
    with pytensor.config.change_flags(cxx=""):
        function = model.compile_fn(
            model.logp(vars=factors),
            inputs=model.value_vars,
            mode=Mode("py", "fast_compile"),
            point_fn=False,
            on_unused_input="ignore",
        )

    def density(point):
        try:
            with np.errstate(all="ignore"), warnings.catch_warnings():
                warnings.simplefilter("ignore", RuntimeWarning)
                total = float(function(*(point[value.name] for value in model.value_vars)))
        except ParameterValueError:
            return -np.inf
        return -np.inf if np.isnan(total) else total

    return density


def every_state(point, name, count=2):
    """List the points that differ from one only in a variable with so many states."""
    states = itertools.product(range(count), repeat=point[name].size)
    return [point | {name: np.reshape(state, point[name].shape)} for state in states]


def marginal_density(model, found):
    """PyMC's density without missing outcomes, and summed over every state of the latents."""
    summed = [name for name, role in found.roles.items() if role.startswith("Latent state")]
    density = pymc_density(model, {imputer.name for imputer in found.imputers} - set(summed))

    def states(name):
        dependence, priors = found.audit.graph.dependence, found.audit.graph.priors.values()
        return 1 + int(next(dependence.ranges[x.point].high for x in priors if x.name == name))

    def marginal(point):
        points = [point]
        for name in summed:
            points = [each for known in points for each in every_state(known, name, states(name))]
        return logsumexp(list(map(density, points)))

    return marginal


def point_at(problem, state, point):
    return point | {v.name: v.read(state).astype(v.dtype) for v in problem.variables}


def check(model, *, left=(), tolerance=1e-7, **options):
    """Detect, and compare each system with PyMC as its coefficients and each part of θ move."""
    found = detect(model, **options)
    assert set(found.left) == set(left), found.left
    problem, rng = found.problem, np.random.default_rng(1)
    density = marginal_density(model, found)
    point = {
        name: start + 0.3 * rng.normal(size=start.shape) if start.dtype.kind == "f" else start
        for name, start in found.initial_point.items()
    }
    start = state_at(problem, point)
    reference = density(point_at(problem, start, point))
    for system in problem.systems:
        theta = [v.span for v in problem.variables if v.start in system.theta]
        for span in (system.coefficients, *theta):
            moved = _moved(problem, start, np.r_[span], rng)
            expected = density(point_at(problem, moved, point)) - reference
            assert np.isfinite(expected)
            change = log_density(system, moved) - log_density(system, start)
            change -= problem.log_jacobian(moved) - problem.log_jacobian(start)
            np.testing.assert_allclose(change, expected, rtol=tolerance, atol=tolerance)
    return found


def _moved(problem, state, positions, rng):
    """Nudge continuous elements, and change every other discrete one."""
    moved = state.copy()
    if len(positions) and isinstance(problem.variable_at(positions[0]).chart, Integers):
        numbers = np.floor(np.expm1(moved[positions[::2]]))
        moved[positions[::2]] = np.log(np.where(numbers == 1, 0, numbers + 1) + 1.5)
    elif len(positions) and not problem.variable_at(positions[0]).dtype.startswith("float"):
        moved[positions[::2]] = 1 - moved[positions[::2]]
    else:
        moved[positions] += 0.2 * rng.normal(size=len(positions))
    return moved


def check_support(model, points):
    """Compare with PyMC at some far points, of which it may find any but the first impossible."""
    found = detect(model)
    assert not found.left, found.left
    density, [system] = marginal_density(model, found), found.problem.systems
    points = [found.initial_point | {k: np.array(v, float) for k, v in x.items()} for x in points]
    with np.errstate(all="ignore"):
        ours = np.array([log_density(system, state_at(found.problem, x)) for x in points])
    ours, theirs = np.where(np.isnan(ours), -np.inf, ours), np.array(list(map(density, points)))
    assert np.isfinite(theirs[0])
    np.testing.assert_allclose(ours - ours[0], theirs - theirs[0], rtol=1e-7, atol=1e-7)
    return theirs


def names(problem, positions):
    return {problem.label(position).partition("[")[0] for position in np.r_[positions]}

"""Small data for the detector's tests, and the comparison with PyMC's own density."""

import warnings

import numpy as np
import pymc as pm
import pytensor
from pytensor.compile.mode import Mode

from pymc_polyagamma.core.plain_density import log_density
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


def bernoulli(eta, name="y"):
    return pm.Bernoulli(name, logit_p=eta, observed=y)


def build(write):
    with pm.Model() as model, warnings.catch_warnings():
        warnings.simplefilter("ignore", pm.exceptions.ImputationWarning)
        write()
    return model


def pymc_density(model, without=()):
    """PyMC's whole log density, run by PyTensor's Python backend: it shares no code with ours."""
    factors = [f for f in model.basic_RVs + model.potentials if f.name not in without]
    with pytensor.config.change_flags(cxx=""):
        function = pytensor.function(
            model.value_vars,
            model.logp(vars=factors),
            mode=Mode("py", "fast_compile"),
            on_unused_input="ignore",
            allow_input_downcast=True,
        )
    return lambda point: float(function(*(point[value.name] for value in model.value_vars)))


def point_at(problem, state, point):
    return point | {v.name: v.read(state).astype(v.dtype) for v in problem.variables}


def check(model, *, left=(), tolerance=1e-7, **options):
    """Detect, and compare each system with PyMC as its coefficients and scales move."""
    found = detect(model, **options)
    assert set(found.left) == set(left), found.left
    problem, rng = found.problem, np.random.default_rng(1)
    density = pymc_density(model, without=[imputer.name for imputer in found.imputers])
    point = {
        name: start + 0.3 * rng.normal(size=start.shape) if start.dtype.kind == "f" else start
        for name, start in found.initial_point.items()
    }
    start = state_at(problem, point)
    reference = density(point_at(problem, start, point))
    for system in problem.systems:
        local = [scales.positions for scales in system.local_scales]
        for positions in filter(len, [np.r_[system.coefficients], system.scales, *local]):
            moved = start.copy()
            moved[positions] += 0.2 * rng.normal(size=len(positions))
            expected = density(point_at(problem, moved, point)) - reference
            assert np.isfinite(expected)
            change = log_density(system, moved) - log_density(system, start)
            np.testing.assert_allclose(change, expected, rtol=tolerance, atol=tolerance)
    return found


def names(problem, positions):
    return {problem.label(position).partition("[")[0] for position in np.r_[positions]}

"""The Laplace approximation: a Gaussian at the mode, with the curvature there.

The joint mode of a model with scales is useless, or lies at a scale of zero. So the coefficients
are first integrated out, by Laplace's method given the scales, and the scales are put at the mode
of what remains, as in Tierney and Kadane (1986) and Kass and Steffey (1989).
"""

import itertools
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import scipy
from scipy.linalg import cho_factor, cho_solve

from pymc_polyagamma.core import plain_density, record, resources
from pymc_polyagamma.core.arrays import Indices, Matrix, Vector
from pymc_polyagamma.core.chains.start import find_mode
from pymc_polyagamma.core.propriety import check_propriety
from pymc_polyagamma.errors import NotConjugateError
from pymc_polyagamma.reading import Detection, detect, given_model
from pymc_polyagamma.running import run, starts, threads
from pymc_polyagamma.running.replay import Outputs
from pymc_polyagamma.running.results import to_arviz, value_draws

# The curvature in the scales costs a search for the mode at k² + k points.
_MAX_SCALES = 12
# Differences are taken over this share of a standard deviation.
_DIFFERENCE_STEP = 0.05
_SAMPLE_INSTEAD = "Sample this model instead, with pymc_polyagamma.sample()."


@dataclass(frozen=True, eq=False)
class Gaussian:
    """An approximation to the posterior of ``state[fitted]``: all that is not summed out."""

    detection: Detection
    state: Vector
    fitted: Indices
    covariance: Matrix
    seconds: float

    def states(self, noise: np.ndarray) -> np.ndarray:
        """Map standard normal vectors, on the last axis, to whole states."""
        states = np.tile(self.state, (*noise.shape[:-1], 1))
        states[..., self.fitted] += noise @ np.linalg.cholesky(self.covariance).T
        return states

    def marginal(self, names: Sequence[str]) -> tuple[Vector, Matrix]:
        """Return the mean and covariance of some value variables, flattened in the given order."""
        spans = {variable.name: variable.span for variable in self.detection.problem.variables}
        indices = np.concatenate([np.r_[spans[name]] for name in names])
        if not np.isin(indices, self.fitted).all():
            raise NotConjugateError("Missing outcomes are no part of the Laplace approximation.")
        rows = np.searchsorted(self.fitted, indices)
        mean, covariance = self.moments()
        return mean[rows], covariance[np.ix_(rows, rows)]

    def moments(self) -> tuple[Vector, Matrix]:
        """Return the mean and covariance of the fitted elements, in PyMC's own coordinates."""
        variables = self.detection.problem.variables

        def read(vectors: np.ndarray) -> Matrix:
            states = np.zeros((len(vectors), len(self.state)))
            states[:, self.fitted] = vectors
            parts = [v.read(states).reshape(len(states), -1) for v in variables]
            return np.hstack(parts)[:, self.fitted]

        return read(self.state[None, self.fitted])[0], read(read(self.covariance).T)


@dataclass(frozen=True, eq=False)
class LaplaceFit:
    """What `laplace` returns.

    Attributes
    ----------
    mode : pandas.Series
        The centre, on PyMC's transformed scale, with labels such as ``beta[0]`` and
        ``sigma_log__``.
    covariance : pandas.DataFrame
        With the same labels.
    idata : ArviZ data
        Independent draws from the approximation, in the form that `pymc.sample` returns.
    """

    mode: pd.Series
    covariance: pd.DataFrame = field(repr=False)
    idata: Any = field(repr=False)
    _gaussian: Gaussian = field(repr=False)


def laplace(
    model: Any = None,
    draws: int = 1000,
    *,
    chains: int = 2,
    random_seed: int | np.random.Generator | None = None,
    var_names: Sequence[str] | None = None,
) -> LaplaceFit:
    """Approximate the posterior by a Gaussian at its mode, found by a safeguarded Newton's method.

    Besides the Gaussian coefficients, up to 12 numbers are allowed, such as scales, dispersions and
    cutpoints. They are centred at the mode of their approximate marginal posterior, and the
    coefficients at their mode given those; the covariance includes the uncertainty of both.

    Parameters
    ----------
    model : pymc.Model or bambi.Model, optional
        Taken from the ``with`` block if omitted. Bambi's intercept stays centred, with a warning.
    draws, chains : int
        The shape of the draws in the result.
    random_seed : int or numpy.random.Generator, optional
    var_names : list of str, optional
        The variables to draw. By default, all free variables and Deterministics.

    Returns
    -------
    LaplaceFit

    Raises
    ------
    NotConjugateError
        If the Gibbs sampler would not take the whole model as one block, there are indicators or
        more than 12 other numbers, or the posterior has no mode.
    """
    if given_model.is_bambi(model) and model.center_predictors:
        run.log.warning(
            "Bambi centres the predictors, so an intercept in this fit is the one at their means. "
            "predict_proba allows for that, but Bambi's predict does not. For the usual intercept, "
            "build the model with center_predictors=False."
        )
    model = given_model.pymc_model(model)
    threads.check_count("draws", draws)
    threads.check_count("chains", chains)
    outputs = Outputs(model, var_names)
    rng = np.random.default_rng(random_seed)
    gaussian = approximate(model)

    start = time.perf_counter()
    states = gaussian.states(rng.standard_normal((chains, draws, len(gaussian.fitted))))
    seconds = gaussian.seconds + time.perf_counter() - start
    idata = to_arviz(outputs, [value_draws(gaussian.detection, chain, rng) for chain in states])
    idata.posterior.attrs["sampling_time"] = seconds

    problem = gaussian.detection.problem
    plain = [replace(x, title="", keeps_indices=True) for x in problem.variables]  # PyMC's names.
    labels = list(map(replace(problem, variables=tuple(plain)).label, gaussian.fitted.tolist()))
    mean, matrix = gaussian.moments()
    mode, covariance = pd.Series(mean, labels, name="mode"), pd.DataFrame(matrix, labels, labels)
    return LaplaceFit(mode, covariance, idata, gaussian)


def approximate(model: Any) -> Gaussian:
    """Fit the Gaussian, or raise `NotConjugateError`."""
    detection = detect(model, hides_variances=False)
    system = _only_system(detection)
    state = starts.state_at(detection.problem, detection.initial_point)
    scales = system.theta
    fitted = np.union1d(np.r_[system.coefficients], scales)
    resources.require_memory(4 * 8 * len(fitted) ** 2, "The Laplace approximation")
    check_propriety(detection.problem, state)

    start = time.perf_counter()
    marginal = _Marginal(system, state)
    covariance = np.zeros((len(fitted), len(fitted)))
    if len(scales):
        state[scales], spread = _fit_scales(marginal.energy, state[scales])
        # How the whole state follows the scales along each of their principal axes.
        steps = _DIFFERENCE_STEP * spread.T
        ahead = np.array([marginal.at(state[scales] + step)[0] for step in steps])
        behind = np.array([marginal.at(state[scales] - step)[0] for step in steps])
        slopes = (ahead - behind)[:, fitted] / (2 * _DIFFERENCE_STEP)
        covariance += slopes.T @ slopes
    try:
        state, factor = marginal.at(state[scales])
    except ValueError:
        raise NotConjugateError(
            f"laplace() found no peak for this model's coefficients. {_SAMPLE_INSTEAD}"
        ) from None
    if (is_coefficient := ~np.isin(fitted, scales)).any():
        covariance[np.ix_(is_coefficient, is_coefficient)] += cho_solve(factor, np.eye(system.size))
    covariance = (covariance + covariance.T) / 2
    return Gaussian(detection, state, fitted, covariance, time.perf_counter() - start)


def _only_system(detection: Detection) -> record.System:
    for name, reason in detection.left.items():
        raise NotConjugateError(f"laplace() needs the whole model, but {name!r} is left: {reason}")
    system, *others = detection.problem.systems
    if others:
        raise NotConjugateError(
            f"laplace() needs a predictor that is linear in all coefficients at once, but "
            f"{detection.problem.label(others[0].coefficients.start)} is in a second block. "
            + _SAMPLE_INSTEAD
        )
    variables = map(detection.problem.variable_at, system.theta.tolist())
    if indicators := [x.name for x in variables if not x.dtype.startswith("float")]:
        raise NotConjugateError(
            f"laplace() needs a smooth posterior, but {indicators[0]!r} holds indicators. "
            + _SAMPLE_INSTEAD
        )
    if len(scales := system.theta) > _MAX_SCALES:
        raise NotConjugateError(
            f"laplace() takes up to {_MAX_SCALES} scales or other numbers that are not Gaussian "
            f"coefficients, but this model has {len(scales)}, such as "
            f"{detection.problem.label(scales[-1])}. {_SAMPLE_INSTEAD}"
        )
    return system


class _Marginal:
    """The posterior of the scales, with the coefficients integrated out by Laplace's method."""

    def __init__(self, system: record.System, state: Vector) -> None:
        self._system = system
        self._state = state.copy()

    def at(self, scales: Vector) -> tuple[Vector, tuple[Matrix, bool]]:
        """Return the state at the coefficients' mode, and their precision's Cholesky factor."""
        state = self._state.copy()
        state[self._system.theta] = scales
        if not self._system.size:
            return state, (np.zeros((0, 0)), False)
        state[self._system.coefficients], precision = find_mode(self._system, state)
        return state, cho_factor(precision)

    def energy(self, scales: Vector) -> float:
        """Return minus the log density, which is infinite where the scales are invalid."""
        try:
            state, (factor, _) = self.at(scales)
        except (FloatingPointError, ValueError):
            return np.inf
        energy = np.log(factor.diagonal()).sum() - plain_density.log_density(self._system, state)
        return float(energy) if np.isfinite(energy) else np.inf


def _fit_scales(energy: Callable[[Vector], float], start: Vector) -> tuple[Vector, Matrix]:
    """Return the minimum of `energy`, and a square root of its inverse curvature."""
    with np.errstate(invalid="ignore", over="ignore"):
        options = {"gtol": 1e-3, "eps": 1e-5, "maxiter": 200}
        centre = scipy.optimize.minimize(energy, start, method="BFGS", options=options).x
        spread = 0.05 * np.eye(len(start))
        # Newton's steps finish the search, each with differences scaled by the last curvature.
        for _ in range(6):
            gradient, curvature = _differences(energy, centre, _DIFFERENCE_STEP * spread)
            if not np.isfinite(curvature).all() or np.linalg.eigvalsh(curvature)[0] <= 0:
                break
            whitening = np.linalg.inv(np.linalg.cholesky(curvature)).T
            newton = whitening.T @ gradient
            length = float(np.linalg.norm(newton))
            spread = _DIFFERENCE_STEP * spread @ whitening
            centre = centre - spread @ newton / max(1, length)
            # The second test is that the differences were not far too short for this curvature.
            if length < 0.01 and np.abs(whitening).max() < 100 / _DIFFERENCE_STEP:
                return centre, spread
    raise NotConjugateError(f"laplace() found no mode for this model's scales. {_SAMPLE_INSTEAD}")


def _differences(
    function: Callable[[Vector], float], centre: Vector, steps: Matrix
) -> tuple[Vector, Matrix]:
    """Return the gradient and Hessian, in units of the columns of `steps`."""

    def both_ways(step: Vector) -> tuple[float, float]:
        return function(centre + step), function(centre - step)

    middle = function(centre)
    ahead, behind = np.transpose([both_ways(step) for step in steps.T])
    hessian = np.diag(ahead + behind - 2 * middle)
    for i, j in itertools.combinations(range(len(centre)), 2):
        diagonal = sum(both_ways(steps[:, i] + steps[:, j])) - 2 * middle
        hessian[i, j] = hessian[j, i] = (diagonal - hessian[i, i] - hessian[j, j]) / 2
    return (ahead - behind) / 2, hessian

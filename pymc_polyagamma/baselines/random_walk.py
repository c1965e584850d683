"""A joint random-walk Metropolis sampler, with a proposal that gives it a fair chance.

PyMC's own `Metropolis` moves one element at a time, and tunes to any acceptance from 0.2 to 0.5. So
the step is our own, and PyMC supplies the log density and runs the chains.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

import numpy as np
import pymc as pm
from numpy.typing import ArrayLike
from pymc import pytensorf
from pymc.blocking import DictToArrayBijection, RaveledVars
from pymc.step_methods.arraystep import ArrayStepShared

from pymc_polyagamma.baselines.approximation import approximate
from pymc_polyagamma.core.arrays import Matrix, Vector, covariance_root
from pymc_polyagamma.core.resources import require_memory
from pymc_polyagamma.errors import NotConjugateError
from pymc_polyagamma.reading.given_model import in_users_terms, names_to_store, pymc_model
from pymc_polyagamma.running.calls.claims import unassigned

# The middle of the range 0.23 to 0.30, over which a random walk is close to its best.
_TARGET_ACCEPTANCE = 0.265
# The best step for a Gaussian is 2.38 / √dimension (Roberts, Gelman and Gilks, 1997).
_BEST_STEP = 2.38

_Candidates = Callable[[np.random.Generator], Matrix]


def metropolis(
    model: Any = None,
    draws: int = 1000,
    *,
    tune: int = 4000,
    covariance: ArrayLike | None = None,
    prior_draws: int = 0,
    **sample_kwargs: Any,
) -> Any:
    """Sample all the continuous variables of a model by one joint Gaussian random walk.

    The proposal has the covariance of the Laplace approximation where `laplace` applies, and learns
    one while tuning elsewhere. Its scale is tuned to an acceptance of 0.23 to 0.30.

    Parameters
    ----------
    model : pymc.Model or bambi.Model, optional
        Taken from the ``with`` block if omitted.
    draws, tune : int
        Draws to keep, and to tune with, in each chain.
    covariance : array_like, optional
        The proposal's covariance before tuning, over ``model.continuous_value_vars``, flattened.
        With ``tune=0`` it is used as it is.
    prior_draws : int
        If positive, each chain starts at the most probable of this many draws from the prior.
    **sample_kwargs
        Passed to `pymc.sample`, such as `chains` and `random_seed`.

    Returns
    -------
    ArviZ data
        As from `pymc.sample`, with ``accepted`` among the sample statistics.
    """
    given, model = model, pymc_model(model)
    var_names = sample_kwargs.get("var_names")
    sample_kwargs["var_names"] = names_to_store(given, var_names)
    if prior_draws < 0:
        raise ValueError(f"prior_draws must not be negative, but is {prior_draws}.")
    if "initvals" in sample_kwargs:
        raise TypeError("metropolis chooses its own starts, and takes no initvals.")
    values = model.continuous_value_vars
    point = model.initial_point(random_seed=0)
    centre = DictToArrayBijection.map({v.name: point[v.name] for v in values}).data
    plan, seconds = _plan(model, centre, covariance)
    if prior_draws:
        plan.candidates = _prior_candidates(model, prior_draws)
    step = RandomWalk(values, model=model, point=point, plan=plan, tuning_draws=tune)
    idata = unassigned(pm.sample, draws, tune=tune, step=step, model=model, **sample_kwargs)
    for group in (idata.posterior, idata.sample_stats):
        group.attrs["sampling_time"] += seconds
    return in_users_terms(given, idata, var_names)


@dataclass
class _Plan:
    """The first proposal, as a square root of its covariance, and the points to start from."""

    root: Matrix
    candidates: _Candidates
    learns_shape: bool = False


def _plan(model: Any, centre: Vector, covariance: ArrayLike | None) -> tuple[_Plan, float]:
    """Return a plan, and the seconds of numerical work that it took."""
    require_memory(4 * 8 * len(centre) ** 2, "The random walk's proposal")
    identity = np.eye(len(centre))
    near_centre = partial(_gaussian_candidate, centre, identity / 2)
    if covariance is not None:
        return _Plan(covariance_root("covariance", covariance, len(centre)), near_centre), 0.0
    step = _BEST_STEP / math.sqrt(len(centre))
    try:
        gaussian = approximate(model)
        mean, matrix = gaussian.marginal([value.name for value in model.continuous_value_vars])
    except (FloatingPointError, NotConjugateError):
        return _Plan(step * identity, near_centre, learns_shape=True), 0.0
    root = covariance_root("covariance", matrix, len(mean))
    return _Plan(step * root, partial(_gaussian_candidate, mean, root)), gaussian.seconds


def _gaussian_candidate(mean: Vector, root: Matrix, rng: np.random.Generator) -> Matrix:
    return mean + rng.standard_normal((1, len(mean))) @ root.T


def _prior_candidates(model: Any, count: int) -> _Candidates:
    outputs = []
    for value in model.continuous_value_vars:
        rv = model.values_to_rvs[value]
        transform = model.rvs_to_transforms[rv]
        outputs.append(transform.forward(rv, *rv.owner.inputs) if transform else rv)
    draw = pytensorf.compile([], outputs, random_seed=0)
    try:
        draw()
    except NotImplementedError as error:
        raise ValueError("prior_draws needs priors that can be drawn from: Flat cannot.") from error
    generators = [v for v in draw.get_shared() if isinstance(v.get_value(), np.random.Generator)]

    def candidates(rng: np.random.Generator) -> Matrix:
        pytensorf.reseed_rngs(generators, int(rng.integers(2**62)))
        return np.array([np.concatenate([np.ravel(part) for part in draw()]) for _ in range(count)])

    return candidates


class RandomWalk(ArrayStepShared):
    """The step behind `metropolis`, which starts each chain and tunes it."""

    name = "random_walk"
    default_blocked = True
    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {"accepted": (bool, [])}

    def __init__(
        self, vars: list[Any], *, model: Any, point: dict[str, Any], plan: _Plan, tuning_draws: int
    ) -> None:
        shared = pytensorf.make_shared_replacements(point, vars, model)
        [density], flat = pytensorf.join_nonshared_inputs(point, [model.logp()], vars, shared)
        self._function = pytensorf.compile([flat], density)
        self._function.trust_input = True
        self._dtype = flat.dtype
        self._plan = plan
        self._tuning_draws = tuning_draws
        super().__init__(vars, shared)
        self.set_rng(self.rng)
        self._log_density(plan.root[0])  # Some backends compile on the first call.

    def set_rng(self, rng: np.random.Generator) -> None:
        """Begin a chain, on PyMC 5."""
        self.rng = rng
        self._root = self._plan.root.copy()
        self._steps = 0

    def setup_chain(self, rng: np.random.Generator, tune: int, draws: int) -> None:
        """Begin a chain, on PyMC 6."""
        self.set_rng(rng)

    def astep(self, raveled: RaveledVars) -> tuple[RaveledVars, list[dict[str, bool]]]:
        position = raveled.data if self._steps else self._start()
        if self.shared or not self._steps:  # Other steps move the discrete variables.
            self._current = self._log_density(position)
        noise = self.rng.standard_normal(len(position))
        proposal = (position + self._root @ noise).astype(self._dtype)
        proposed = self._log_density(proposal)
        probability = math.exp(min(proposed - self._current, 0)) if proposed > -math.inf else 0.0
        accepted = self.rng.random() < probability
        if accepted:
            position, self._current = proposal, proposed
        self._steps += 1
        if self._steps <= self._tuning_draws:
            self._adapt(noise, probability - _TARGET_ACCEPTANCE)
        return RaveledVars(position, raveled.point_map_info), [{"accepted": accepted}]

    def _log_density(self, position: np.ndarray) -> float:
        value = float(self._function(position.astype(self._dtype, copy=False)))
        return -math.inf if math.isnan(value) else value

    def _start(self) -> np.ndarray:
        best = max(self._plan.candidates(self.rng), key=self._log_density)
        if self._log_density(best) == -math.inf:
            raise pm.exceptions.SamplingError("The start has zero density: see model.debug().")
        return best.astype(self._dtype)

    def _adapt(self, noise: Vector, excess: float) -> None:
        """Search widely for half of the tuning, then settle the scale by Robbins-Monro steps."""
        settling = self._steps - self._tuning_draws // 2
        if settling > 0:
            self._root *= math.exp(excess * 2.5 / (settling + 50))
        elif self._plan.learns_shape:
            # Vihola (2012), "Robust adaptive Metropolis algorithm with coerced acceptance rate".
            # The gain is four times his, to learn widths that differ several hundredfold in time.
            gain = min(1, 4 * len(noise) * self._steps ** (-2 / 3))
            stretch = (math.sqrt(1 + gain * excess) - 1) / (noise @ noise)
            self._root += np.outer(self._root @ noise, stretch * noise)
        else:
            self._root *= math.exp(excess * self._steps**-0.6)

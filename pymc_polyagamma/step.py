"""The step method for `pm.sample`."""

from typing import Any

import numpy as np
import pymc as pm
from pymc.initial_point import PointType
from pymc.stats.convergence import SamplerWarning
from pymc.step_methods import STEP_METHODS
from pymc.step_methods.compound import BlockedStep, Competence, StepMethodState
from pymc.util import RandomGenerator, get_random_generator

from pymc_polyagamma.assignment import claims
from pymc_polyagamma.core.chains.schedule import BoostOption
from pymc_polyagamma.reading import detect
from pymc_polyagamma.running.shim import STEP_NAME, tolerate_nuts_options
from pymc_polyagamma.running.walk import StepPlan, Walk


class PolyaGammaGibbs(BlockedStep):
    """Exact Gibbs sampling of the Gaussian coefficients of logistic-type likelihoods.

    Each step draws the Pólya-Gamma variables, the coefficients as one block, and the scales that
    shape that block. PyMC assigns other steps to any remaining variables.

    Parameters
    ----------
    vars : list of random variables, optional
        The variables to update. By default, all that qualify; `explain` lists them.
    model : Model, optional
        By default, the model of the enclosing ``with`` block.
    boost : "auto" or bool
        Whether to add exact moves that speed up mixing on rare events and separated data. "auto"
        decides during tuning. False is the sampler of Polson, Scott and Windle (2013).
    rng : seed or Generator, optional
        For calling `step` by hand. `pm.sample` gives each chain its own.
    initial_point, compile_kwargs, blocked
        PyMC passes these to every step that it assigns.

    Raises
    ------
    NotConjugateError
        If no variable qualifies, if one in `vars` does not, or if the posterior is improper.

    Examples
    --------
    .. code-block:: python

        with pm.Model():
            beta = pm.Normal("beta", 0, 2.5, shape=X.shape[1])
            pm.Bernoulli("y", logit_p=X @ beta, observed=y)
            idata = pm.sample(step=PolyaGammaGibbs())
    """

    name = STEP_NAME
    _state_class = StepMethodState

    def __init__(
        self,
        vars: Any = None,
        *,
        model: pm.Model | None = None,
        boost: BoostOption = "auto",
        rng: RandomGenerator = None,
        initial_point: PointType | None = None,
        compile_kwargs: dict[str, Any] | None = None,
        blocked: bool = True,
    ) -> None:
        self._model = pm.modelcontext(model)
        self._boost = boost
        self._build(vars)
        self.set_rng(rng)

    def _build(self, vars: Any) -> StepPlan:
        """Do all the slow work now, so that forked workers inherit it."""
        detection = detect(self._model, vars)
        plan = StepPlan(self._model, detection, self._boost)
        self._plan: StepPlan | None = plan
        self._vars, self._data = list(detection.updated), detection.data
        self._model_size = len(self._model.named_vars)
        self.default_tune_steps = plan.sampler.tuning_draws
        stats: dict[str, Any] = dict.fromkeys(plan.sampler.stat_names, (np.float64, []))
        self.stats_dtypes_shapes = stats | {"warning": (SamplerWarning, None)}
        self.stats_dtypes = [{name: dtype for name, (dtype, _) in self.stats_dtypes_shapes.items()}]
        return plan

    def _current_plan(self) -> StepPlan:
        """Return the plan, made anew if the model has had new data or new variables."""
        if self._plan is None or (
            self._model is not None
            and (self._data.changed() or len(self._model.named_vars) != self._model_size)
        ):
            return self._build(self._vars)
        return self._plan

    @property
    def vars(self) -> list[Any]:
        """The value variables that the step updates."""
        # `pm.sample` reads this before it forks, so new data is read, or refused, only once.
        self._current_plan()
        tolerate_nuts_options()
        return self._vars

    def set_rng(self, rng: RandomGenerator) -> None:
        """Begin a new chain. This is PyMC 5's hook."""
        self.rng = get_random_generator(rng, copy=False)
        self.tune = True
        self._walk: Walk | None = None
        self._draws: int | None = None

    def setup_chain(self, rng: RandomGenerator, tune: int, draws: int) -> None:
        """Begin a new chain. This is PyMC 6's hook."""
        self.set_rng(rng)
        self._draws = draws

    def step(self, point: PointType) -> tuple[PointType, list[dict[str, Any]]]:
        """Make one transition from `point`, and return the new point and its statistics."""
        plan = self._current_plan()  # A caller's own loop may set new data between two steps.
        if self._walk is None or self._walk.plan is not plan:
            self._walk = Walk(plan, point, self.rng, self._draws)
        return self._walk.advance(point, self.tune)

    @staticmethod
    def competence(var: Any, has_grad: bool = False) -> Competence:
        """Outbid NUTS for the variables that qualify, but only under `auto_assign`."""
        if not claims(var):
            return Competence.INCOMPATIBLE
        tolerate_nuts_options()
        return Competence.IDEAL

    @staticmethod
    def _make_progressbar_update_functions() -> tuple[Any]:
        return (lambda stats: {},)

    def __reduce__(self) -> tuple[Any, ...]:
        # The model and the plan each hold all the data, so only one of them travels: the model if
        # its data can be changed, since the copy must notice that, and otherwise the plan.
        state = vars(self) | dict.fromkeys(["_walk", "_data", "_BlockedStep__newargs"])
        state["_plan" if self._data or self._plan is None else "_model"] = None
        return object.__new__, (type(self),), state


def _register() -> None:
    # In PyMC 5, another package may have rebound `pm.STEP_METHODS` to a list of its own.
    for methods in (STEP_METHODS, vars(pm).get("STEP_METHODS", STEP_METHODS)):
        if PolyaGammaGibbs not in methods:
            methods.append(PolyaGammaGibbs)


_register()

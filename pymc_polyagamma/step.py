"""The step method for `pm.sample`."""

import functools
from typing import Any, Self

import pymc as pm
from pymc.initial_point import PointType
from pymc.stats.convergence import SamplerWarning
from pymc.step_methods import STEP_METHODS
from pymc.step_methods.compound import BlockedStep, Competence, StepMethodState
from pymc.step_methods.state import dataclass_state
from pymc.util import RandomGenerator, get_random_generator

from pymc_polyagamma.core.chains import recipe, sampler
from pymc_polyagamma.errors import before_first_draw
from pymc_polyagamma.reading import Detection, detect, explanation, given_model
from pymc_polyagamma.running import run, walk
from pymc_polyagamma.running.calls.claims import claims
from pymc_polyagamma.running.calls.keywords import STEP_NAME
from pymc_polyagamma.running.calls.shim import adapt_pymc


@dataclass_state
class PolyaGammaGibbsState(StepMethodState):
    """The value of `sampling_state`: all that the chain needs to go on as it would have."""

    tune: bool
    _draws: int | None
    _saved_walk: dict[str, Any] | None


class PolyaGammaGibbs(BlockedStep):
    """Exact Gibbs sampling of the Gaussian coefficients of logistic-type likelihoods.

    Each step draws the Pólya-Gamma variables, the coefficients as one block, and the scales that
    shape that block. PyMC assigns other steps to any remaining variables, with a warning where
    NUTS alone would be quicker.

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
    _state_class = PolyaGammaGibbsState

    def __init__(
        self,
        vars: Any = None,
        *,
        model: pm.Model | None = None,
        boost: recipe.BoostOption = "auto",
        rng: RandomGenerator = None,
        initial_point: PointType | None = None,
        compile_kwargs: dict[str, Any] | None = None,
        blocked: bool = True,
    ) -> None:
        model = given_model.pymc_model(model)
        detection = detect(model, vars, needs_omega=not boost)
        self._set_up(model, detection, boost, rng)
        # Only a step that PyMC assigns gets an `initial_point`, and that one was found to help.
        if initial_point is None and (reason := explanation.why_nuts_alone(model, detection)):
            run.log.warning(
                "PolyaGammaGibbs is likely to be slower than NUTS alone here, unless you give the "
                "other variables a step of your own: %s. explain(model) says why they are left.",
                reason,
            )

    def __new__(cls, *arguments: Any, model: Any = None, **options: Any) -> Any:
        """PyMC's own reads the model, and knows nothing of Bambi's."""
        return super().__new__(cls, *arguments, model=given_model.pymc_model(model), **options)

    # Newer Pythons take the class's signature from `__new__`.
    functools.update_wrapper(__new__, __init__, assigned=())

    def _set_up(
        self, model: pm.Model, detection: Detection, boost: recipe.BoostOption, rng: RandomGenerator
    ) -> None:
        self._model, self._boost = model, boost
        self._build(detection)
        self.set_rng(rng)

    def _build(self, detection: Detection) -> walk.StepPlan:
        """Do all the slow work now, so that forked workers inherit it."""
        sampler.check_boost(self._boost)
        with before_first_draw():
            plan = walk.StepPlan(self._model, detection, self._boost)
        self._plan: walk.StepPlan | None = plan
        self._vars, self._data = list(detection.updated), detection.data
        self._model_size = len(self._model.named_vars)
        self.default_tune_steps = plan.sampler.tuning_draws
        self._declare(plan.stats)
        return plan

    def _declare(self, stats: dict[str, type]) -> None:
        shaped: dict[str, Any] = {name: (dtype, []) for name, dtype in stats.items()}
        self.stats_dtypes_shapes = shaped | {"warning": (SamplerWarning, None)}
        self.stats_dtypes = [stats | {"warning": SamplerWarning}]

    def _also_reporting(self, name: str, dtype: type) -> Self:
        """Return a copy that declares one more statistic, for a compound step to fill in."""
        step = object.__new__(type(self))
        step.__dict__ = self.__dict__ | {"_walk": None}
        step._declare(self.stats_dtypes[0] | {name: dtype})
        return step

    def _current_plan(self, is_start: bool = False) -> walk.StepPlan:
        """Return the plan, made anew if the model has had new data or new variables.

        Data that were overwritten in place are looked for only at the start of a run or a chain.
        """
        if self._plan is None or (
            self._model is not None
            and (self._data.changed(is_start) or len(self._model.named_vars) != self._model_size)
        ):
            return self._build(detect(self._model, self._vars, needs_omega=not self._boost))
        return self._plan

    @property
    def vars(self) -> list[Any]:
        """The value variables that the step updates."""
        # `pm.sample` reads this before it forks, so new data is read, or refused, only once.
        self._current_plan(is_start=True)
        adapt_pymc()
        return self._vars

    def set_rng(self, rng: RandomGenerator) -> None:
        """Begin a new chain. This is PyMC 5's hook."""
        self.rng = get_random_generator(rng, copy=False)
        self.tune = True
        self._walk: walk.Walk | None = None
        self._draws: int | None = None

    def setup_chain(self, rng: RandomGenerator, tune: int, draws: int) -> None:
        """Begin a new chain. This is PyMC 6's hook."""
        self.set_rng(rng)
        self._draws = draws

    def step(self, point: PointType) -> tuple[PointType, list[dict[str, Any]]]:
        """Make one transition from `point`, and return the new point and its statistics."""
        # A caller's own loop may set new data between two steps.
        plan = self._current_plan(is_start=self._walk is None)
        if self._walk is None or self._walk.plan is not plan:
            self._walk = walk.Walk.begin(plan, point, self.rng, self._draws)
        return self._walk.advance(point, self.tune)

    @property
    def _saved_walk(self) -> dict[str, Any] | None:
        """The chain so far, as a field of `sampling_state`."""
        is_current = self._walk is not None and self._walk.plan is self._current_plan()
        return self._walk.saved() if self._walk and is_current else None

    @_saved_walk.setter
    def _saved_walk(self, saved: dict[str, Any] | None) -> None:
        self._walk = walk.Walk.resume(self._current_plan(), saved, self.rng) if saved else None

    @staticmethod
    def competence(var: Any, has_grad: bool = False) -> Competence:
        """Outbid NUTS for the variables that qualify, but only under `auto_assign`."""
        if not claims(var):
            return Competence.INCOMPATIBLE
        adapt_pymc()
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


def step_for(model: pm.Model, detection: Detection, boost: recipe.BoostOption) -> PolyaGammaGibbs:
    """Make the step for a model that has been read already."""
    step = object.__new__(PolyaGammaGibbs)
    step._set_up(model, detection, boost, None)
    return step


def _register() -> None:
    # In PyMC 5, another package may have rebound `pm.STEP_METHODS` to a list of its own.
    for methods in (STEP_METHODS, vars(pm).get("STEP_METHODS", STEP_METHODS)):
        if PolyaGammaGibbs not in methods:
            methods.append(PolyaGammaGibbs)


_register()

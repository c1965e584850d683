"""Whole chains in compiled code."""

import dataclasses
import functools
import inspect
from collections.abc import Sequence
from typing import Any

import pymc as pm
from pymc.util import RandomState, get_random_generator

from pymc_polyagamma.core.chains.sampler import Sampler
from pymc_polyagamma.core.chains.schedule import BoostOption
from pymc_polyagamma.core.propriety import check_propriety
from pymc_polyagamma.reading import Detection, detect
from pymc_polyagamma.running.cluster.segments import executor_runner
from pymc_polyagamma.running.outputs import Outputs
from pymc_polyagamma.running.results import to_arviz, value_draws, warn_of_poor_convergence
from pymc_polyagamma.running.run import Runner, log, run_chains
from pymc_polyagamma.running.starts import Initvals, chain_starts
from pymc_polyagamma.running.threads import (
    DEFAULT_CHAINS,
    Schedule,
    check_count,
    default_cores,
    run_on_threads,
)
from pymc_polyagamma.step import PolyaGammaGibbs


def sample(
    draws: int = 1000,
    *,
    tune: int | None = None,
    chains: int | None = None,
    cores: int | None = None,
    random_seed: RandomState = None,
    initvals: Initvals = None,
    progressbar: bool = True,
    var_names: Sequence[str] | None = None,
    compute_convergence_checks: bool = True,
    discard_tuned_samples: bool = True,
    idata_kwargs: dict[str, Any] | None = None,
    boost: BoostOption = "auto",
    executor: Any = None,
    model: pm.Model | None = None,
    **kwargs: Any,
) -> Any:
    """Sample a model like `pm.sample`, with whole chains of Pólya-Gamma Gibbs in compiled code.

    Ctrl-C returns the draws so far. A model with variables that need another step is handed to
    `pm.sample` with `PolyaGammaGibbs`.

    Parameters
    ----------
    draws : int
        Draws to keep from each chain.
    tune : int, optional
        Tuning draws for each chain. By default a chain tunes for as long as it needs.
    chains : int, optional
        Four by default.
    cores : int, optional
        Threads to use, by default one for each CPU, up to 8. Spare ones split the rows of a large
        model. With an `executor`, the threads that each chain uses on its worker, by default one.
        It never changes the draws.
    random_seed : int, sequence of int or Generator, optional
        Makes the run repeatable.
    initvals : dict or list of dict, optional
        Starting values, for all chains or for each. Other variables get dispersed starts.
    progressbar : bool
        Whether to show a bar for each chain.
    var_names : list of str, optional
        The variables to return. By default, all free variables and Deterministics.
    compute_convergence_checks : bool
        Whether to warn about R-hat and the effective sample size.
    discard_tuned_samples : bool
        If False, return the tuning draws too. All chains then tune for equally long.
    idata_kwargs : dict, optional
        Arguments of `pm.to_inference_data`.
    boost : "auto" or bool
        As for `PolyaGammaGibbs`.
    executor : distributed.Client or concurrent.futures.Executor, optional
        Where to run the chains. The draws are those of a local run.
    model : Model, optional
        By default, the model of the enclosing ``with`` block.
    **kwargs
        Further arguments of `pm.sample`, such as `target_accept`, for a model that is handed to
        it. With any other model they are an error.

    Returns
    -------
    InferenceData or DataTree
        Whichever `pm.sample` returns in the installed version of PyMC.

    Raises
    ------
    NotConjugateError
        If no variable qualifies, or the posterior is improper.
    """
    model = pm.modelcontext(model)
    schedule = Schedule(draws, tune, keep_tuning=not discard_tuned_samples)
    chains = DEFAULT_CHAINS if chains is None else chains
    check_count("chains", chains)
    check_count("cores", 1 if cores is None else cores)
    var_names = [var_names] if isinstance(var_names, str) else var_names
    *chain_rngs, output_rng = get_random_generator(random_seed).spawn(chains + 1)
    outputs = Outputs(model, var_names, int(output_rng.integers(2**30)))
    inspect.signature(pm.to_inference_data).bind(**idata_kwargs or {})  # Fail before the run.
    detection = detect(model)

    if detection.left:
        options = {"tune": tune, "cores": cores, "var_names": var_names}
        return _hand_to_pymc(
            model,
            detection,
            boost,
            executor,
            draws=draws,
            chains=chains,
            random_seed=random_seed,
            initvals=initvals,
            progressbar=progressbar,
            compute_convergence_checks=compute_convergence_checks,
            discard_tuned_samples=discard_tuned_samples,
            idata_kwargs=idata_kwargs,
            **{name: value for name, value in options.items() if value is not None},
            **kwargs,
        )

    _refuse_unused(kwargs)
    runner = _runner(executor, cores)
    starts = chain_starts(model, detection, initvals, chain_rngs)
    check_propriety(detection.problem, starts[0].state)
    outputs.rehearse(detection.initial_point, chains * (draws + schedule.kept_tuning))
    sampler = Sampler(detection.problem, boost=boost)
    if schedule.keep_tuning and tune is None:
        schedule = dataclasses.replace(schedule, tune=sampler.tuning_draws)

    log.info("PolyaGammaGibbs: [%s]", ", ".join(rv.name for rv in model.free_RVs))
    run = run_chains(runner, sampler, starts, schedule, bool(progressbar))
    del sampler  # Free its copy of the design before PyMC makes one for the constant data.
    values = [value_draws(detection, states, output_rng) for states in run.states()]
    idata = to_arviz(outputs, values, run, **idata_kwargs or {})
    if compute_convergence_checks:
        warn_of_poor_convergence(idata, model)
    return idata


def _runner(executor: Any, cores: int | None) -> Runner:
    if executor is None:
        return functools.partial(run_on_threads, cores=cores or default_cores())
    return executor_runner(executor, threads=cores or 1)


def _refuse_unused(kwargs: dict[str, Any]) -> None:
    unused = [k for k, value in kwargs.items() if not (k == "return_inferencedata" and value)]
    if unused:
        raise TypeError(
            f"sample() cannot honour {', '.join(map(repr, unused))}: it runs this model's chains "
            "itself. For PyMC's own options, call pm.sample(step=PolyaGammaGibbs(), ...)."
        )


def _hand_to_pymc(
    model: pm.Model, detection: Detection, boost: BoostOption, executor: Any, **options: Any
) -> Any:
    left = ", ".join(detection.left)
    if executor is not None:
        raise ValueError(
            f"`executor` cannot be honoured: another step must update {left}, and only pm.sample "
            "can run it. Leave `executor` out, or see explain(model) for the reason."
        )
    if "step" in options:
        raise TypeError("sample() takes no `step`. Call pm.sample(step=[PolyaGammaGibbs(), ...]).")
    log.warning("Running pm.sample with PolyaGammaGibbs, as another step must update %s.", left)
    with model:
        return pm.sample(step=PolyaGammaGibbs(boost=boost), **options)

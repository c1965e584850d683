"""Whole chains in compiled code."""

import dataclasses
import functools
import inspect
import time
from collections.abc import Sequence
from typing import Any

import pymc as pm
from pymc.step_methods.compound import BlockedStep, CompoundStep, flatten_steps
from pymc.step_methods.hmc.base_hmc import BaseHMC
from pymc.util import RandomState, get_random_generator

from pymc_polyagamma.core.chains.recipe import BoostOption
from pymc_polyagamma.core.chains.sampler import Sampler, check_boost
from pymc_polyagamma.core.propriety import check_propriety
from pymc_polyagamma.errors import DensityMismatchError, before_first_draw
from pymc_polyagamma.reading import Detection, detect, given_model
from pymc_polyagamma.running import results, threads
from pymc_polyagamma.running.calls import claims, handover, keywords
from pymc_polyagamma.running.cluster.segments import executor_runner
from pymc_polyagamma.running.replay import Outputs
from pymc_polyagamma.running.review import review
from pymc_polyagamma.running.run import Runner, log, quietly, run_chains
from pymc_polyagamma.running.starts import Initvals, chain_starts
from pymc_polyagamma.running.threads import default_cores, run_on_threads
from pymc_polyagamma.step import PolyaGammaGibbs, step_for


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
    `pm.sample`: with `PolyaGammaGibbs` where that helps, and otherwise without.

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
        By default, the model of the enclosing ``with`` block. For a Bambi model, the result is as
        from its `fit`.
    **kwargs
        Any other argument of `pm.sample`. Those that need its loop, such as `callback`, are
        honoured by running there. Those that have no effect are named in one log line.

    Returns
    -------
    InferenceData or DataTree
        Whichever `pm.sample` returns in the installed version of PyMC.

    Raises
    ------
    NotConjugateError
        If no variable qualifies, no chain can start, or the posterior is improper.
    RuntimeError
        If the density that was sampled turns out not to be PyMC's. Its `idata` has the draws.
    """
    options = {k: v for k, v in locals().items() if k not in ("model", "kwargs")} | kwargs
    given, model = model, given_model.pymc_model(model)
    options["chains"] = threads.DEFAULT_CHAINS if chains is None else chains
    options["var_names"] = given_model.names_to_store(given, var_names)
    detection = detect(model, needs_omega=not keywords.boost_of(options), needs_start=not initvals)
    return given_model.in_users_terms(given, sample_detected(model, detection, options), var_names)


def sample_detected(model: pm.Model, detection: Detection, options: dict[str, Any]) -> Any:
    """Choose a driver for a model that has been read, and run it with the options of `sample`."""
    options = _normalised(options)
    boost, executor = options.pop("boost"), options.pop("executor", None)
    with quietly(options.get("quiet", False)):
        needs = keywords.needing_pymcs_loop(options)
        if not detection.left and not needs:
            cores = options.pop("cores", None)
            runner: Runner = functools.partial(run_on_threads, cores=cores or default_cores())
            runner = runner if executor is None else executor_runner(executor, cores or 1)
            return run_whole_chains(model, detection, boost, runner, **options)
        cause = (
            f"another step must update {', '.join(detection.left)}"
            if detection.left
            else f"only its loop can honour `{needs[0]}`"
        )
        if executor is not None:
            raise ValueError(
                f"`executor` cannot be honoured: this call must go to pm.sample, as {cause}. "
                "Leave `executor` out, or see explain(model)."
            )
        steps = options.pop("step", [])
        steps = [steps] if isinstance(steps, BlockedStep | CompoundStep) else list(steps)
        given = [x for step in steps for x in flatten_steps(step)]
        if ours := _our_share(model, detection, given, needs_omega=not boost):
            log.warning("Running pm.sample with PolyaGammaGibbs, as %s.", cause)
            steps = [step_for(model, ours, boost), *steps]
        return handover.run_in_pymc(model, detection, steps, options)


def _normalised(given: dict[str, Any]) -> dict[str, Any]:
    """Drop the options that were not set, give the others one spelling, and check them."""
    options = {k: v for k, v in given.items() if v is not None or k == "blas_cores"}
    if "start" in options:  # PyMC 5's former name.
        if "initvals" in options:
            raise ValueError("Give either `start` or `initvals`, and not both.")
        options["initvals"] = options.pop("start")
    options["boost"] = keywords.boost_of(options)
    check_boost(options["boost"])
    inspect.signature(PolyaGammaGibbs.__init__).bind(None, **options.pop(keywords.STEP_NAME, {}))
    if isinstance(options.get("var_names"), str):
        options["var_names"] = [options["var_names"]]
    threads.check_count(
        "draws", options["draws"], least=int(options.get("discard_tuned_samples", True))
    )
    for name, least in {"tune": 0, "chains": 1, "cores": 1}.items():
        threads.check_count(name, options.get(name, least), least)
    inspect.signature(pm.to_inference_data).bind(**options.get("idata_kwargs", {}))
    return options


def _our_share(
    model: pm.Model, detection: Detection, given: Sequence[Any], needs_omega: bool
) -> Detection | None:
    """Return what our step should update beside the user's own steps, if that helps at all."""
    if any(isinstance(step, PolyaGammaGibbs) for step in given):
        return None
    theirs = {value for step in given for value in step.vars}
    rest = [value for value in detection.updated if value not in theirs]
    is_all = len(rest) == len(detection.updated)
    share = detection if is_all else rest and claims.detected(model, rest, needs_omega)
    spoken_for = {value for step in given if not isinstance(step, BaseHMC) for value in step.vars}
    return share if share and claims.helps(model, share, spoken_for) else None


def run_whole_chains(
    model: pm.Model,
    detection: Detection,
    boost: BoostOption,
    runner: Runner,
    *,
    draws: int,
    chains: int,
    tune: int | None = None,
    random_seed: RandomState = None,
    initvals: Initvals = None,
    progressbar: bool = True,
    quiet: bool = False,
    var_names: Sequence[str] | None = None,
    compute_convergence_checks: bool = True,
    discard_tuned_samples: bool = True,
    idata_kwargs: dict[str, Any] | None = None,
    **unused: Any,
) -> Any:
    keywords.check_spelling(unused)
    schedule = threads.Schedule(draws, tune, keep_tuning=not discard_tuned_samples)
    *chain_rngs, output_rng = get_random_generator(random_seed).spawn(chains + 1)
    outputs = Outputs(model, var_names, int(output_rng.integers(2**30)))
    starts = chain_starts(model, detection, initvals, chain_rngs)
    kept = chains * (draws + schedule.kept_tuning)
    outputs.rehearse(detection.initial_point, kept, idata_kwargs or {})
    with before_first_draw():
        check_propriety(detection.problem, starts[0].state)
        sampler = Sampler(detection.problem, boost=boost)
    if schedule.keep_tuning and tune is None:
        schedule = dataclasses.replace(schedule, tune=sampler.tuning_draws)

    keywords.report_unused(unused)
    log.info("PolyaGammaGibbs: [%s]", ", ".join(rv.name for rv in model.free_RVs))
    run = run_chains(runner, sampler, starts, schedule, bool(progressbar) and not quiet)
    later = results.lp_when_read(detection, sampler, run, outputs, output_rng)
    drawn = [states[run.warmup :] for states in run.states]
    impossible = [trace.impossible for trace in run.traces]
    discrepancy = review(detection.audit, sampler, drawn, impossible, run.draws)
    del sampler  # Free its copy of the design before PyMC makes one for the constant data.
    partial = [own["lp"].copy() for own in run.stats]
    began = time.perf_counter()  # Drawing what was summed out is part of sampling.
    draw = functools.partial(results.value_draws, detection)
    if detection.imputers and not later:
        values = threads.on_threads(draw, run.states, output_rng.spawn(len(partial)), partial)
    else:
        values = [draw(states, None) for states in run.states]
    run = dataclasses.replace(run, seconds=run.seconds + time.perf_counter() - began)
    lp = later or results.lp_of_chains(model, detection, values, partial)
    idata = results.to_arviz(outputs, values, run, lp, **idata_kwargs or {})
    if discrepancy:
        raise DensityMismatchError(discrepancy, idata)
    if compute_convergence_checks:
        results.warn_of_poor_convergence(idata, model)
    return idata

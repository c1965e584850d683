"""Cross-validation by exact refits."""

import contextlib
import functools
import logging
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from rich.progress import track

from pymc_polyagamma.compat import elpd_result
from pymc_polyagamma.errors import NotConjugateError
from pymc_polyagamma.graph.evaluate import evaluate
from pymc_polyagamma.prediction.logits import labels_of, observed_variable
from pymc_polyagamma.reading import detect
from pymc_polyagamma.reading.factors import ModelGraph
from pymc_polyagamma.reading.given_model import pymc_model
from pymc_polyagamma.running.cluster.segments import executor_runner
from pymc_polyagamma.running.replay import Batches, Replay, Samples, draws_of
from pymc_polyagamma.running.run import log
from pymc_polyagamma.running.threads import check_count, default_cores, run_on_threads
from pymc_polyagamma.sampling import run_whole_chains

_LARGEST_R_HAT = 1.05  # Among many folds and variables, 1.01 is often passed by chance.
_ROWS_AT_ONCE = 1_000_000  # Among the fits that run together, since each has its copy of the rows.


def cross_validate(
    model: Any = None,
    *,
    folds: Any = 10,
    groups: Any = None,
    var_name: str | None = None,
    draws: int = 1000,
    tune: int | None = None,
    chains: int = 2,
    cores: int | None = None,
    random_seed: int | np.random.Generator | None = None,
    progressbar: bool = True,
    executor: Any = None,
) -> Any:
    """Estimate the expected log predictive density, by fitting again without each fold's rows.

    Parameters
    ----------
    model : pymc.Model or bambi.Model, optional
        Taken from the ``with`` block if omitted.
    folds : int or array_like
        The number of folds, or a label for each row's fold. Rows are along the first axis.
    groups : array_like, optional
        A label for each row. The rows of a group are left out together.
    var_name : str, optional
        The observed variable, if the model has several. The others stay whole.
    draws, tune, chains, progressbar, executor
        As for `sample`, for each fold.
    cores : int, optional
        How many folds run at once. By default, one for each CPU, up to 8.
    random_seed : int or numpy.random.Generator, optional
        It sets the folds too, so give the same to the models that you compare.

    Returns
    -------
    arviz.ELPDData
        With pointwise values, whose coordinate ``fold`` has each row's. It is ready for
        `arviz.compare`. Its `warning` is set if some fit did not converge, and the log names it.
    """
    model, rng = pymc_model(model), np.random.default_rng(random_seed)
    cores = default_cores() if cores is None else cores
    for name, count in {"draws": draws, "chains": chains, "cores": cores}.items():
        check_count(name, count, least=1 if name == "cores" else 2)
    rv = observed_variable(model, var_name, prefers_discrete=False)
    shape = np.shape(evaluate(model.rvs_to_values[rv]))[: rv.ndim - rv.owner.op.ndim_supp]
    if not shape:
        raise ValueError(f"{rv.name!r} is one joint outcome, and has no rows to leave out.")
    labels = labels_of(model, rv.name, shape)
    codes, names = _folds(folds, groups, next(iter(labels.values())), rng)
    fits = _Fits(model, rv, executor, cores, np.prod(shape), draws=draws, tune=tune, chains=chains)
    # The fit to all the rows gives the effective number of parameters. It also fails first.
    jobs = [("the fit to all rows", None), *((f"fold {x!r}", k) for k, x in enumerate(names))]

    def score(job: tuple[str, int | None], own: np.random.Generator) -> np.ndarray:
        return fits.score(job[0], None if job[1] is None else codes == job[1], own)

    held_out = np.empty(shape)
    with fits.running() as pool:
        results = pool.map(score, jobs, rng.spawn(len(jobs)))
        whole, *parts = track(results, "Folds", len(jobs), disable=not progressbar)
    for k, part in enumerate(parts):
        held_out[codes == k] = part
    for name in (x for x, _ in jobs if x in fits.troubles):
        log.warning("In %s: %s", name, " ".join(fits.troubles[name]))
    fold = {"fold": (next(iter(labels)), np.asarray(names)[codes])}
    pointwise = xr.DataArray(held_out, labels | fold, list(labels), name=rv.name)
    warns = bool(fits.troubles)
    return elpd_result(pointwise, whole - pointwise, chains * draws, len(names), warns)


def _folds(folds: Any, groups: Any, rows: np.ndarray, rng: np.random.Generator) -> tuple[Any, list]:
    """Return the number of each row's fold, and the folds' names."""
    units = np.arange(len(rows)) if groups is None else _factorised("groups", groups, rows)[0]
    if np.ndim(folds) == 0:
        check_count("folds", folds, least=2)
        if (count := units.max(initial=-1) + 1) < folds:
            kind = "rows" if groups is None else "groups"
            raise ValueError(f"With {count} {kind}, some of the {folds} folds would be empty.")
        return (rng.permutation(count) % folds)[units], list(range(folds))
    codes, names = _factorised("folds", folds, rows)
    for name in set(getattr(getattr(folds, "dtype", None), "categories", ())) - set(names):
        raise ValueError(f"The fold {name!r} would be empty. Remove it from the categories.")
    if len(names) < 2:
        raise ValueError("`folds` has only one fold, which would leave no rows to fit.")
    if len(np.unique(units * len(names) + codes)) > units.max() + 1:
        raise ValueError("`folds` parts the rows of a group. Give each group one fold.")
    return codes, names


def _factorised(name: str, labels: Any, rows: np.ndarray) -> tuple[np.ndarray, list]:
    if np.ndim(labels) != 1 or len(labels) != len(rows):
        raise ValueError(
            f"`{name}` needs a label for each of the {len(rows):,} observed rows, but has the "
            f"shape {np.shape(labels)}."
        )
    labels = pd.Series(labels)
    # A Series is matched by its index, if that holds the model's own names for the rows.
    if rows.dtype.kind in "OU" and labels.index.is_unique and labels.index.isin(rows).all():
        labels = labels.loc[rows]
    codes, names = pd.factorize(labels)
    if (codes < 0).any():
        raise ValueError(f"`{name}` has no label for row {np.argmin(codes)}.")
    return codes, names.tolist()


class _Fits:
    """Fits on threads. PyTensor is not safe on several, so they take turns but for the chains."""

    def __init__(
        self, model: Any, rv: Any, executor: Any, cores: int, rows: Any, **options: Any
    ) -> None:
        self._model, self._rv, self._options = model, rv, options
        self._turn, self._stop, self._own = threading.Lock(), threading.Event(), threading.local()
        self._at_once = int(np.clip(_ROWS_AT_ONCE // rows, 1, cores))
        own = functools.partial(run_on_threads, cores=cores // self._at_once)
        self._runner: Any = own if executor is None else executor_runner(executor, 1)
        self.troubles: dict[str, list[str]] = {}

    @contextlib.contextmanager
    def running(self) -> Iterator[ThreadPoolExecutor]:
        pool = ThreadPoolExecutor(self._at_once, thread_name_prefix="polyagamma-fold")
        log.addFilter(self._hold_back)
        try:
            yield pool
        finally:
            self._stop.set()
            pool.shutdown(cancel_futures=True)
            log.removeFilter(self._hold_back)

    def score(self, name: str, left_out: np.ndarray | None, rng: np.random.Generator) -> np.ndarray:
        """Return the log of the mean likelihood of the rows that are left out, or else of all."""
        self._own.name, model = name, self._model
        with self._turn:
            replay = Replay(model, self._fit(left_out, rng))
            factor = replay.factor(self._rv)
            density = replay.log_likelihood(factor if left_out is None else factor.only(left_out))
            totals = replay.in_parts([density], self._log_total)
        return np.logaddexp.reduce(totals) - np.log(replay.count)

    def _log_total(self, batches: Batches) -> Any:
        peak, total = np.array(-1e300), 0.0
        for _, [logs] in batches:
            self._check()
            last, peak = peak, np.maximum(logs.max(axis=0), peak)
            total = total * np.exp(last - peak) + np.exp(logs - peak).sum(axis=0)
        with np.errstate(divide="ignore"):
            return peak + np.log(total)

    def _fit(self, left_out: np.ndarray | None, rng: np.random.Generator) -> Samples:
        import arviz as az  # It takes over a second, and PyMC 6 puts that off too.

        model, graph = self._model, ModelGraph(self._model)
        if left_out is not None:
            graph.factors = [
                x.only(~left_out) if x.name == self._rv.name else x for x in graph.factors
            ]
        detection = detect(graph)
        for name, reason in detection.left.items():
            raise NotConjugateError(f"Refits need the whole model, but {name!r} is left: {reason}")
        own: dict[str, Any] = {"random_seed": rng, "var_names": [rv.name for rv in model.free_RVs]}
        own |= {"progressbar": False, "compute_convergence_checks": False}
        idata = run_whole_chains(model, detection, "auto", self._run, **self._options | own)
        with np.errstate(invalid="ignore", divide="ignore"):
            worst = {name: float(x.fillna(1).max()) for name, x in az.rhat(idata).data_vars.items()}
        if worst[name := max(worst, key=worst.__getitem__)] > _LARGEST_R_HAT:
            log.warning(
                "%r did not converge: its R-hat is %.2f. Take more draws.", name, worst[name]
            )
        return draws_of(idata["posterior"], model)

    def _run(self, *arguments: Any) -> None:
        self._turn.release()
        try:
            self._runner(*arguments[:-1], self._check)
        finally:
            self._turn.acquire()

    def _check(self) -> None:
        if self._stop.is_set():
            raise InterruptedError("Another fold has failed, or the run was interrupted.")

    def _hold_back(self, record: logging.LogRecord) -> bool:
        """Keep a fit's warnings, to be given under its name, and drop its other messages."""
        name = getattr(self._own, "name", None)
        if name and record.levelno >= logging.WARNING:
            self.troubles.setdefault(name, []).append(record.getMessage())
        return not name

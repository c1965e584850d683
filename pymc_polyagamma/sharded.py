"""Logistic regression on rows that no single machine holds."""

import contextlib
import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
from numpy.typing import ArrayLike
from pymc.util import RandomState, get_random_generator
from scipy.linalg import solve_triangular

from pymc_polyagamma.core import record, state
from pymc_polyagamma.core.arrays import covariance_root
from pymc_polyagamma.core.chains.recipe import BoostOption
from pymc_polyagamma.core.chains.sampler import Sampler
from pymc_polyagamma.running import threads
from pymc_polyagamma.running.cluster.partitions import Table, split_table
from pymc_polyagamma.running.cluster.shards import Shards, log_likelihoods
from pymc_polyagamma.running.cluster.workers import is_dask_client
from pymc_polyagamma.running.replay import Outputs
from pymc_polyagamma.running.results import to_arviz, warn_of_poor_convergence
from pymc_polyagamma.running.run import run_chains


def sample_sharded(
    X: Any,
    y: Any,
    *,
    trials: Any = None,
    columns: Sequence[Any] | None = None,
    mu: ArrayLike = 0.0,
    sigma: ArrayLike | None = None,
    cov: ArrayLike | None = None,
    draws: int = 1000,
    tune: int | None = None,
    chains: int | None = None,
    random_seed: RandomState = None,
    progressbar: bool = True,
    compute_convergence_checks: bool = True,
    boost: BoostOption = "auto",
    executor: Any = None,
) -> Any:
    """Sample ``y ~ Binomial(trials, sigmoid(X @ beta))``, with the rows left on Dask workers.

    The draws depend on the seed and the partitions, and not on the workers. Ctrl-C, or the loss of
    the cluster, returns the draws so far.

    Parameters
    ----------
    X : dask.array.Array or dask.dataframe.DataFrame
        The design. No intercept is added.
    y : str, Dask array or Dask Series
        The successes: a column of `X`, or a vector that is partitioned like it.
    trials : int, str, Dask array or Dask Series, optional
        The trials of each row. One by default.
    columns : list, optional
        For a DataFrame, the columns of the design; by default, all but `y` and `trials`. For an
        array, the names of its columns.
    mu : float or array
        The mean of the Gaussian prior, in the order of the columns.
    sigma : float or array, optional
        Its standard deviations. Give this or `cov`.
    cov : array, optional
        Its covariance matrix.
    draws, tune, chains, random_seed, progressbar, compute_convergence_checks, boost
        As for `sample`.
    executor : distributed.Client, optional
        By default, the current client.

    Returns
    -------
    InferenceData or DataTree
        With the variable ``beta``, whose dimension ``column`` has the columns' names.
    """
    schedule = threads.Schedule(draws, tune)
    chains = threads.DEFAULT_CHAINS if chains is None else chains
    threads.check_count("chains", chains)
    rngs = get_random_generator(random_seed).spawn(chains)
    client = _client(executor)
    table = split_table(X, y, trials, columns)
    mean, prior = _gaussian_prior(table.columns, mu, sigma, cov)
    starts = [threads.Start(mean, rng, np.ones(len(mean), bool)) for rng in rngs]

    with contextlib.closing(Shards(client, table)) as shards:
        sampler = Sampler(_problem(prior), boost=boost, layouts=[shards])
        runner = functools.partial(threads.run_on_threads, cores=chains, stop=shards.dealer.stop)
        run = run_chains(runner, sampler, starts, schedule, bool(progressbar))

    with pm.Model(coords={"column": table.columns}, model=None) as labels:
        pm.Flat("beta", dims="column")
    [(_, whitening)] = prior.residual.dense
    constant = shards.log_choices + np.log(whitening.diagonal() / np.sqrt(2 * np.pi)).sum()
    lp: Any = [own["lp"] + constant for own in run.stats]
    if not sampler.reports_lp:
        lp = functools.partial(_log_densities, table, prior, constant, np.array(run.states))
    idata = to_arviz(Outputs(labels), [{"beta": states} for states in run.states], run, lp)
    if compute_convergence_checks:
        warn_of_poor_convergence(idata, labels)
    return idata


def _log_densities(
    table: Table, prior: record.GaussianRows, constant: float, states: np.ndarray, draws: slice
) -> np.ndarray:
    """Read the rows again, with whatever Dask scheduler is then the default."""
    wanted = states[:, draws]
    return constant + log_likelihoods(table, wanted) - (prior.residual(wanted) ** 2).sum(-1) / 2


def _client(executor: Any) -> Any:
    try:
        from distributed import Client
    except ImportError as error:
        raise ImportError("sample_sharded needs Dask: install pymc-polyagamma[dask].") from error
    if executor is not None and not is_dask_client(executor):
        raise TypeError(f"`executor` must be a distributed.Client, not {type(executor).__name__}.")
    return Client.current() if executor is None else executor


def _gaussian_prior(
    columns: list[Any], mu: ArrayLike, sigma: ArrayLike | None, cov: ArrayLike | None
) -> tuple[np.ndarray, record.GaussianRows]:
    """Return the prior's mean, and its rows L⁻¹(β − mean), where LLᵀ is its covariance."""
    size = len(columns)
    if (sigma is None) == (cov is None):
        raise ValueError("Give the prior's scale, as either `sigma` or `cov`.")
    mean = _by_column("mu", mu, columns, 1)
    if sigma is not None:
        factor = np.diag(_by_column("sigma", sigma, columns, 1))
        if (factor.diagonal() <= 0).any():
            raise ValueError("`sigma` must be positive.")
    else:
        factor = covariance_root("cov", _by_column("cov", cov, columns, 2), size, is_strict=True)
    whitening = solve_triangular(factor, np.eye(size), lower=True)
    residual = record.Affine(-whitening @ mean, ((np.arange(size), whitening),))
    return mean, record.GaussianRows("beta", residual, np.ones(size), np.zeros(size, np.int64))


def _by_column(name: str, value: Any, columns: list[Any], ndim: int) -> np.ndarray:
    if hasattr(value, "reindex"):  # A pandas object is matched by its labels.
        value = value.reindex(**dict.fromkeys(["index", "columns"][: value.ndim], columns))
    array, shape = np.array(value, float), (len(columns),) * ndim
    if array.ndim == 0 and ndim == 1:
        array = np.full(shape, array)
    if array.shape != shape or not np.isfinite(array).all():
        raise ValueError(f"`{name}` must be finite with shape {shape}, for the columns {columns}.")
    return array


def _problem(prior: record.GaussianRows) -> record.Problem:
    size = len(prior.residual)
    each, none = np.arange(size), np.zeros(0, np.int64)
    effects = record.Effects(size, each, each, np.zeros(size, np.int64), np.ones(size))
    system = record.System(slice(0, size), effects, (), (prior,), None, none)
    return record.Problem((state.Variable("beta", (size,), "float64", 0, updated=True),), (system,))

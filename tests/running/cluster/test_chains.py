import functools
import multiprocessing
import os
import signal
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import distributed
import numpy as np
import pytest

from pymc_polyagamma.running import threads
from pymc_polyagamma.running.cluster import workers
from tests.prediction.test_validation import pointwise, validate
from tests.reading.oracle import build
from tests.running import models
from tests.running.kinds import KINDS

DRAWS = 60


@pytest.fixture(autouse=True)
def short_segments(monkeypatch):
    monkeypatch.setattr(threads, "batch_length", lambda sampler, cost=0: 4)


@pytest.fixture(scope="module")
def fit():
    return functools.partial(models.natively, models.regression(), draws=DRAWS, chains=3)


@pytest.fixture(scope="module")
def local(fit):
    return fit()


def assert_a_beginning(idata, local):
    draws = models.beta(idata)
    # Where one worker lags, the chains that are returned may be whole ones.
    assert 0 < draws.size < models.beta(local).size
    for chain in draws:
        assert any((chain == whole[: len(chain)]).all() for whole in models.beta(local))


def test_dask_matches_the_local_run_and_gets_the_data_once(client, fit, local, monkeypatch, capsys):
    deliveries, run = [], client.run

    def counted(function, *arguments, **options):
        if function is workers.keep:
            deliveries.extend(options["workers"])
        return run(function, *arguments, **options)

    monkeypatch.setattr(client, "run", counted)
    remote = fit(executor=client, progressbar=True)
    for group in ("posterior", "sample_stats"):
        assert remote[group].equals(local[group])
    assert sorted(deliveries) == sorted(client.nthreads())
    assert not any(run(lambda: len(workers._held)).values())
    assert capsys.readouterr().out.count(f" {DRAWS} draws after") == 3


@pytest.mark.parametrize("write", KINDS)
def test_every_kind_of_model_matches_in_another_process(client, write):
    model = build(write)
    remote, local = (models.natively(model, draws=12, executor=each) for each in (client, None))
    for group in ("posterior", "sample_stats"):
        assert remote[group].equals(local[group])


def test_scales_and_tuning_draws_match_on_threads():
    options = {"model": models.hierarchical(), "discard_tuned_samples": False}
    with ThreadPoolExecutor(2) as pool:
        remote = models.natively(executor=pool, **options)
    local = models.natively(**options)
    for group in ("posterior", "warmup_posterior", "sample_stats"):
        assert remote[group].equals(local[group])
    assert not workers._held


def test_a_process_pool_matches_until_it_breaks(fit, local, midway, caplog):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        np.testing.assert_array_equal(models.beta(fit(executor=pool)), models.beta(local))
        pid = pool.submit(os.getpid).result()
        midway(lambda: os.kill(pid, signal.SIGKILL))
        assert_a_beginning(fit(executor=pool), local)
    assert "executor was lost" in caplog.text


def test_an_executor_that_is_shut_down(fit, local, midway):
    pool = ThreadPoolExecutor(1)
    midway(lambda: pool.shutdown(cancel_futures=True))
    assert_a_beginning(fit(executor=pool), local)


def test_ctrl_c_leaves_the_client_idle_and_usable(client, fit, local, midway):
    midway(lambda: signal.raise_signal(signal.SIGINT))
    assert_a_beginning(fit(executor=client), local)
    assert client.submit(abs, -3).result(timeout=60) == 3
    assert not any(client.processing().values())


def test_a_killed_worker_changes_nothing(client, fit, local, midway, kill_a_worker):
    killed = midway(kill_a_worker)
    np.testing.assert_array_equal(models.beta(fit(executor=client)), models.beta(local))
    assert killed


@pytest.mark.parametrize("loss", ["workers", "scheduler"])
def test_a_lost_cluster_gives_the_draws_so_far(
    small_cluster, fit, local, midway, monkeypatch, loss
):
    monkeypatch.setattr(workers, "PATIENCE_SECONDS", 0.5)
    midway(small_cluster.close if loss == "scheduler" else lambda: small_cluster.scale(0))
    with distributed.Client(small_cluster.scheduler_address, timeout=2) as client:
        assert_a_beginning(fit(executor=client), local)


def test_a_worker_that_dies_just_after_its_result_is_fetched(client, fit, local, monkeypatch):
    gather, lost = client._gather, []

    async def gather_then_lose(futures, *arguments, **options):
        results = await gather(futures, *arguments, **options)
        for future in distributed.futures_of(futures):
            future._state.lose()
            lost.append(future.key)
        return results

    monkeypatch.setattr(client, "_gather", gather_then_lose)
    np.testing.assert_array_equal(models.beta(fit(executor=client)), models.beta(local))
    assert lost


def test_folds_on_a_cluster_are_those_on_threads(client):
    model = models.hierarchical()
    here, there = (pointwise(validate(model, executor=x)) for x in (None, client))
    assert here.equals(there)

import asyncio
import functools
import gc
import signal
import weakref
from types import SimpleNamespace

import arviz as az
import dask.array as da
import dask.dataframe as dd
import distributed
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy.special import expit

from pymc_polyagamma import sample_sharded
from pymc_polyagamma.core.rows.pooled import WEIGH, Request, answer
from pymc_polyagamma.core.tall import subsampling
from pymc_polyagamma.running.cluster import dealing, shards, workers
from pymc_polyagamma.running.cluster.dealing import Hand, deal_out
from tests.running import models

EDGES = [0, 150, 150, 151, 400, 600]
MU, COV = np.array([-2.0, 0.5]), np.array([[0.04, 0.02], [0.02, 0.09]])


def table():
    rng = np.random.default_rng(0)
    x, n = rng.normal(size=600), rng.integers(0, 4, 600)
    return pd.DataFrame({"one": 1, "x": x, "n": n, "y": rng.binomial(n, expit(x - 3))})


def partitioned(frame):
    """Uneven partitions, one of them empty."""
    return dd.from_map(lambda i: frame.iloc[EDGES[i] : EDGES[i + 1]], range(len(EDGES) - 1))


def fit(X=None, y="y", **options):
    defaults = {"trials": "n", "mu": MU, "cov": COV, "draws": 20, "tune": 0, "chains": 1}
    options = defaults | models.QUIET | {"random_seed": 1} | options
    return sample_sharded(partitioned(table()) if X is None else X, y, **options)


@pytest.fixture(scope="module", autouse=True)
def least_rows():
    """Leave our small table read whole, so that every draw needs the workers."""
    with pytest.MonkeyPatch.context() as patch:
        usual = subsampling._LEAST_ROWS_PER_SQUARE
        patch.setattr(subsampling, "_LEAST_ROWS_PER_SQUARE", np.inf)
        yield usual


@pytest.fixture(scope="module")
def undisturbed(cluster):
    with distributed.Client(cluster):
        return models.beta(fit())


def test_the_posterior_is_that_of_one_machine(client, tmp_path):
    frame = table()
    partitioned(frame).to_parquet(tmp_path)
    sharded = fit(dd.read_parquet(tmp_path), draws=150, tune=16, chains=2, boost=True)
    assert list(sharded["posterior"]["column"].values) == ["one", "x"]
    with pm.Model(coords={"column": ["one", "x"]}) as model:
        eta = frame[["one", "x"]].to_numpy() @ pm.MvNormal("beta", MU, COV, dims="column")
        pm.Binomial("y", frame["n"], logit_p=eta, observed=frame["y"])
    local = models.beta(models.natively(model, draws=20_000))
    standard = (sharded["posterior"]["beta"] - local.mean((0, 1))) / local.std((0, 1))
    for power, expected in ((1, 0), (2, 1)):
        moment = (standard**power).to_dataset()
        error = az.mcse(moment, method="mean")["beta"].values
        assert (abs(moment["beta"].values.mean((0, 1)) - expected) < 4 * error).all()
        assert (error < 0.2).all()
    assert sharded["sample_stats"]["boost_acceptance"].mean() > 0.5
    assert sharded["sample_stats"]["diverging"].values.tolist() == [[False] * 150] * 2
    models.assert_lp_is_pymcs(model, sharded)


def test_tall_shards_are_seldom_asked(client, small_cluster, monkeypatch, least_rows):
    monkeypatch.setattr(subsampling, "_LEAST_ROWS_PER_SQUARE", least_rows)
    frame = pd.concat([table()] * 40, ignore_index=True).assign(x=lambda t: t.x + t.index / 1e5)
    with pm.Model() as model:
        eta = frame[["one", "x"]].to_numpy() @ pm.MvNormal("beta", MU, COV)
        pm.Binomial("y", frame["n"], logit_p=eta, observed=frame["y"])
    trips, attempt = [], shards.Shards._try
    monkeypatch.setattr(shards.Shards, "_try", lambda *x: trips.append(1) or attempt(*x))
    options = {"X": dd.from_pandas(frame, 3), "draws": 2000, "tune": None}
    sharded = fit(**options, executor=client)
    assert len(trips) < 50
    models.assert_lp_is_pymcs(model, sharded)
    draws, local = models.beta(sharded), models.beta(models.natively(model, draws=5000))
    assert (abs(draws.mean((0, 1)) - local.mean((0, 1))) < 4 * local.std((0, 1)) / 1000**0.5).all()
    with distributed.Client(small_cluster, set_as_default=False) as other:
        np.testing.assert_array_equal(models.beta(fit(**options, executor=other)), draws)


def test_arrays_and_labelled_priors_give_the_same_draws(client, undisturbed):
    frame = table()
    X = da.from_array(frame[["one", "x"]].to_numpy(), chunks=(tuple(np.diff(EDGES).tolist()), 1))
    y, n = (da.from_array(frame[name].to_numpy(), chunks=77) for name in "yn")
    mu = pd.Series({"b": MU[1], "a": MU[0]})
    idata = fit(X, y, trials=n, columns=["a", "b"], mu=mu)
    np.testing.assert_array_equal(models.beta(idata), undisturbed)
    assert list(idata["posterior"]["column"].values) == ["a", "b"]


def test_a_narrow_selection_from_parquet_keeps_its_partitions(client, undisturbed, tmp_path):
    partitioned(table().assign(**dict.fromkeys("abcdefghij", 0.0))).to_parquet(tmp_path)
    wide = dd.read_parquet(tmp_path)
    draws = models.beta(fit(wide[["one", "x"]], wide["y"], trials=wide["n"]))
    np.testing.assert_array_equal(draws, undisturbed)


def test_the_number_of_workers_changes_nothing(small_cluster, undisturbed):
    with distributed.Client(small_cluster, set_as_default=False) as client:
        np.testing.assert_array_equal(models.beta(fit(executor=client)), undisturbed)


def test_ctrl_c(client, undisturbed, midway):
    midway(lambda: signal.raise_signal(signal.SIGINT))
    draws = models.beta(fit(draws=10_000))
    assert 3 <= draws.shape[1] < 10_000
    np.testing.assert_array_equal(draws[:, :20], undisturbed[:, : draws.shape[1]])


@pytest.mark.parametrize("loss", ["workers", "scheduler"])
def test_a_lost_cluster(small_cluster, undisturbed, midway, monkeypatch, caplog, loss):
    monkeypatch.setattr(workers, "PATIENCE_SECONDS", 0.5)
    midway(small_cluster.close if loss == "scheduler" else lambda: small_cluster.scale(0))
    with distributed.Client(small_cluster.scheduler_address, timeout=2):
        draws = models.beta(fit(draws=10_000))[:, :20]
    np.testing.assert_array_equal(draws, undisturbed[:, : draws.shape[1]])
    assert "made so far" in caplog.text


@pytest.mark.parametrize(
    ("column", "value"),
    [
        ("x", np.nan),
        ("x", np.inf),
        ("x", pd.NA),
        ("y", 4),
        ("y", -1),
        ("y", 0.5),
        ("n", -1),
        ("n", 1e13),
    ],
)
def test_a_bad_row_is_refused_with_its_partition_and_column(client, column, value):
    frame = table().astype("Float64" if value is pd.NA else float)
    frame.loc[160, column] = value
    with pytest.raises(ValueError, match=f"Partition 3, column '{column}', has .* in its row 9"):
        fit(partitioned(frame))


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        (lambda X: {"X": table()}, TypeError, "Dask array or a Dask DataFrame"),
        (lambda X: {"X": X.assign(town="Oslo")}, ValueError, "Column 'town' has dtype"),
        (lambda X: {"X": X[X["n"] > 9]}, ValueError, "no rows"),
        (lambda X: {"X": (A := da.eye(3))[:, A.std(0) > 0]}, ValueError, "columns .* is unknown"),
        (lambda X: {"y": "z"}, ValueError, "no column 'z'"),
        (lambda X: {"y": X["y"]}, ValueError, "outcomes 'y' are also a column"),
        (
            lambda X: {"y": X["y"].rename("z")[X["n"] > 0], "columns": ["one", "x"]},
            ValueError,
            "not the",
        ),
        (lambda X: {"trials": None, "columns": ["one", "x"]}, ValueError, "column 'y', has 2"),
        (lambda X: {"cov": None}, ValueError, "either `sigma` or `cov`"),
        (lambda X: {"cov": None, "sigma": [1, 0]}, ValueError, "positive"),
        (lambda X: {"cov": [[1, 2], [2, 1]]}, ValueError, "positive definite"),
        (lambda X: {"cov": [[1, 0.5], [0, 1]]}, ValueError, "symmetric"),
        (lambda X: {"mu": [0, 0, 0]}, ValueError, r"`mu` must be finite with shape \(2,\)"),
        (lambda X: {"executor": functools}, TypeError, "distributed.Client"),
    ],
)
def test_bad_arguments(client, change, error, message):
    with pytest.raises(error, match=message):
        fit(**change(partitioned(table())))


def test_a_killed_worker_changes_nothing(client, undisturbed, midway, kill_a_worker):
    killed = midway(kill_a_worker)
    np.testing.assert_array_equal(models.beta(fit()), undisturbed)
    assert killed


def test_a_worker_that_joins_gets_shards(small_cluster, undisturbed, midway, monkeypatch):
    monkeypatch.setattr(dealing, "POLL_SECONDS", 0.05)
    deals = []
    monkeypatch.setattr(dealing, "deal_out", lambda *a: deals.append(deal_out(*a)) or deals[-1])
    with distributed.Client(small_cluster) as client:
        midway(lambda: (small_cluster.scale(2), client.wait_for_workers(2, timeout=60)))
        np.testing.assert_array_equal(models.beta(fit(draws=60))[:, :20], undisturbed)
    assert (len(deals[0]), len(deals[-1])) == (1, 2)


def set_status(cluster, number, status):
    worker = cluster.workers[number]

    async def change():
        worker.status = status
        for _ in range(6000):
            if cluster.scheduler.workers[worker.address].status == status:
                return
            await asyncio.sleep(0.01)
        raise TimeoutError

    cluster.sync(change)


def test_the_others_carry_on_without_a_paused_worker(small_cluster, undisturbed):
    with distributed.Client(small_cluster) as client:
        small_cluster.scale(2)
        client.wait_for_workers(2, timeout=60)
        set_status(small_cluster, 0, distributed.Status.paused)
        np.testing.assert_array_equal(models.beta(fit()), undisturbed)


def test_a_paused_worker_goes_on_with_its_shards(small_cluster, undisturbed, midway, monkeypatch):
    monkeypatch.setattr(dealing, "POLL_SECONDS", 0.001)
    midway(lambda: set_status(small_cluster, 0, distributed.Status.paused))
    with distributed.Client(small_cluster):
        np.testing.assert_array_equal(models.beta(fit(draws=60))[:, :20], undisturbed)


def test_a_wait_for_a_paused_worker_is_explained(small_cluster, undisturbed, monkeypatch):
    def resume(message, worker):
        assert "short of memory" in message
        assert worker == small_cluster.workers[0].address
        set_status(small_cluster, 0, distributed.Status.running)

    monkeypatch.setattr(workers, "log", SimpleNamespace(warning=resume))
    with distributed.Client(small_cluster):
        X = partitioned(table())
        set_status(small_cluster, 0, distributed.Status.paused)
        np.testing.assert_array_equal(models.beta(fit(X)), undisturbed)


def test_shards_are_dealt_evenly_and_few_move():
    homes = [["a"]] * 6 + [["b"], ["dead"], []]
    deal = deal_out(np.ones(9), homes, {"a": 1, "b": 2})
    assert [(worker, len(hand)) for worker, hand in deal] == [("a", 3), ("b", 3), ("b", 3)]
    assert sorted(shard for _, hand in deal for shard in hand) == list(range(9))
    assert max(deal[0][1]) < 6


def test_a_thread_keeps_its_passes_only_while_the_shard_lives():
    frame = table()
    shard = shards.Shard(0, ["one", "x"], frame[["one", "x"]], frame["y"], frame["n"])
    request = Request(WEIGH, np.ones((1, 2)), 0, 5, 3)
    expected = answer(shard.layout.bind(0), request)
    for _ in range(2):
        found = shards._pass_over(Hand(shard), request)[0]
        np.testing.assert_array_equal(found.gram, expected.gram)
    design = weakref.ref(shard.layout.tilings[0].dense)
    del shard
    gc.collect()
    assert design() is None

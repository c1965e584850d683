"""Time `sample_sharded` on one and on two local workers, with the rows read from Parquet.

    python benchmarks/sharded.py --rows 10000000 --columns 20

It prints the time of a draw, the driver's peak memory, the cost of one round trip, the size below
which one machine is faster, and a projection to a billion rows on 100 workers.
"""

import argparse
import logging
import resource
import statistics
import sys
import tempfile
import time
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
from distributed import Client, LocalCluster

from pymc_polyagamma import sample_sharded
from pymc_polyagamma.cluster.partitions import split_table
from pymc_polyagamma.cluster.shards import Shards
from pymc_polyagamma.rows.pooled import AUGMENT, Request

PROJECTED_ROWS, PROJECTED_WORKERS = 10**9, 100


def simulate(number: int, rows: int, width: int) -> pd.DataFrame:
    """Make one partition, with an intercept and about 3% events."""
    rng = np.random.default_rng(number)
    X = rng.normal(size=(rows, width))
    X[:, 0] = 1
    beta = np.append(-4.0, np.linspace(-1, 1, width - 1) * (3 / width) ** 0.5)
    frame = pd.DataFrame(X, columns=[f"x{k}" for k in range(width)])
    return frame.assign(y=X @ beta + rng.logistic(size=rows) > 0)


def simulated(rows: int, columns: int, partitions: int) -> dd.DataFrame:
    arguments = (rows // partitions, columns)
    return dd.from_map(simulate, range(partitions), args=arguments, meta=simulate(0, 1, columns))


def pass_seconds(client: Client, frame: dd.DataFrame, repeats: int) -> float:
    """Return the median time of one pass that draws ω and sums XᵀΩX."""
    table = split_table(frame, "y", None, None)
    shards, width = Shards(client, table), len(table.columns)
    seconds = []
    for key in range(repeats):
        request = Request(
            AUGMENT, np.zeros((1, width)), np.ones(1), 0, key, width * (width + 1) // 2
        )
        began = time.perf_counter()
        shards.gather(request)
        seconds.append(time.perf_counter() - began)
    shards.close()
    return statistics.median(seconds)


def fit(frame: dd.DataFrame, draws: int, tune: int) -> tuple[float, np.ndarray]:
    quiet = {"progressbar": False, "compute_convergence_checks": False}
    posterior = sample_sharded(
        frame, "y", sigma=5, draws=draws, tune=tune, chains=1, random_seed=1, **quiet
    )["posterior"]
    return posterior.attrs["sampling_time"], posterior["beta"].values


def measure(workers: int, folder: Path, options: argparse.Namespace) -> dict:
    cluster = LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        memory_limit=0,
    )
    with cluster, Client(cluster) as client:
        if not any(folder.iterdir()):
            simulated(options.rows, options.columns, options.partitions).to_parquet(folder)
        few_rows = simulated(32 * workers, options.columns, workers)
        fit(few_rows, draws=2, tune=2)  # Workers import the package and load its compiled code.
        frame = dd.read_parquet(folder)
        seconds, draws = fit(frame, options.draws, options.tune)
        began = time.process_time()
        trip = pass_seconds(client, few_rows, 300)
        driver = (time.process_time() - began) / 300
        return {
            "run": seconds,
            "draws": draws,
            "pass": pass_seconds(client, frame, 15),
            "trip": trip,
            "driver": driver,
        }


def peak_gigabytes() -> float:
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def report(one: dict, two: dict, options: argparse.Namespace) -> None:
    print(f"{options.rows:,} rows, {options.columns} columns, {options.partitions} partitions")
    for label, result in (("1 worker ", one), ("2 workers", two)):
        print(
            f"{label}: mode, {options.tune} tuning and {options.draws} kept draws "
            f"{result['run']:.1f} s; one pass {1e3 * result['pass']:.0f} ms; "
            f"one round trip {1e3 * result['trip']:.1f} ms"
        )
    print(f"Two workers are {one['run'] / two['run']:.2f} times as fast as one")
    print(f"The draws are equal: {np.array_equal(one['draws'], two['draws'])}")
    print(f"Peak memory of the driver, with the scheduler: {peak_gigabytes():.2f} GB")

    row = (one["pass"] - one["trip"]) / options.rows
    print(f"A pass costs {1e9 * row:.1f} ns a row on one thread")
    # One thread takes n·row for a pass, and two workers take trip + n·row/2.
    print(f"One thread is faster than two workers below {2 * two['trip'] / row:,.0f} rows")
    rows = row * PROJECTED_ROWS / PROJECTED_WORKERS
    # The driver and the scheduler serve the workers one by one; no network latency is counted.
    trip = two["trip"] + (PROJECTED_WORKERS - 2) * two["driver"] / 2
    print(
        f"Projection, {PROJECTED_ROWS:,} rows on {PROJECTED_WORKERS} one-thread workers: a pass "
        f"takes {rows:.2f} s on the rows + {trip:.2f} s for the round trip; each worker holds "
        f"{8e-9 * (options.columns + 3) * PROJECTED_ROWS / PROJECTED_WORKERS:.1f} GB"
    )
    passes = one["run"] / (options.draws + options.tune) / one["pass"]
    print(f"A draw cost {passes:.1f} such passes, so it would take {passes * (rows + trip):.1f} s")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rows", type=int, default=10_000_000)
    parser.add_argument("--columns", type=int, default=20)
    parser.add_argument("--partitions", type=int, default=20)
    parser.add_argument("--draws", type=int, default=50)
    parser.add_argument("--tune", type=int, default=50)
    options = parser.parse_args()
    logging.getLogger("pymc").setLevel(logging.ERROR)
    with tempfile.TemporaryDirectory() as folder:
        report(*(measure(workers, Path(folder), options) for workers in (1, 2)), options)


if __name__ == "__main__":
    main()

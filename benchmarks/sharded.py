"""Time `sample_sharded` on one and on two local workers, with the rows read from Parquet.

    python benchmarks/sharded.py --rows 10000000 --columns 20

It prints the gain from the second worker, the driver's peak memory, the cost of one round trip, the
size below which one machine is faster, and a projection to a billion rows on 100 workers. The two
clusters take turns for several rounds, so that a drift in the machine's speed favours neither.
"""

import argparse
import logging
import statistics
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import dask.dataframe as dd
import numpy as np
import pandas as pd
from distributed import Client, LocalCluster
from footprint import peak_megabytes

from pymc_polyagamma import sample_sharded
from pymc_polyagamma.core.rows.pooled import WEIGH, Request
from pymc_polyagamma.running.cluster.partitions import split_table
from pymc_polyagamma.running.cluster.shards import Shards
from pymc_polyagamma.sampling import DEFAULT_CHAINS

PROJECTED_ROWS, PROJECTED_WORKERS = 10**9, 100


class Times(NamedTuple):
    """Seconds on one cluster. `call` is `sampling` and the reading of the files."""

    call: float
    sampling: float
    omega_pass: float
    trip: float
    driver_in_trip: float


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
        request = Request(WEIGH, np.zeros((1, width)), 0, key, width * (width + 1) // 2)
        began = time.perf_counter()
        shards.gather(request)
        seconds.append(time.perf_counter() - began)
    shards.close()
    return statistics.median(seconds)


def fit(frame: dd.DataFrame, **options: int) -> tuple[float, np.ndarray]:
    """Return the time of sampling, and the draws."""
    quiet = {"progressbar": False, "compute_convergence_checks": False}
    posterior = sample_sharded(frame, "y", sigma=5, random_seed=1, **quiet, **options)["posterior"]
    return posterior.attrs["sampling_time"], posterior["beta"].values


def measure(workers: int, folder: Path, options: argparse.Namespace) -> tuple[Times, np.ndarray]:
    """Start a cluster with Dask's own settings, and return its times and its draws."""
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
        # Workers import the package, and they and the driver load its code.
        fit(simulated(20_000, options.columns, workers), draws=2, chains=1)
        frame, began = dd.read_parquet(folder), time.perf_counter()
        sampling, draws = fit(frame, draws=options.draws, chains=options.chains)
        call, began = time.perf_counter() - began, time.process_time()
        trip = pass_seconds(client, few_rows, 300)
        driver = (time.process_time() - began) / 300
        return Times(call, sampling, pass_seconds(client, frame, 15), trip, driver), draws


def compare(folder: Path, options: argparse.Namespace) -> tuple[Times, Times]:
    """Print each round's gain, and return the mean times of one worker and of two."""
    rounds = []
    for number in range(options.rounds):
        order = (2, 1) if number % 2 else (1, 2)
        results = {workers: measure(workers, folder, options) for workers in order}
        (one, draws), (two, other_draws) = results[1], results[2]
        print(
            f"Round {number + 1}: sampling {one.sampling:.1f} s and {two.sampling:.1f} s "
            f"({one.sampling / two.sampling:.2f}×); whole call {one.call / two.call:.2f}×; "
            f"equal draws: {np.array_equal(draws, other_draws)}",
            flush=True,
        )
        rounds.append((one, two))
    one, two = np.mean(rounds, axis=0)
    return Times(*one), Times(*two)


def report(one: Times, two: Times, options: argparse.Namespace) -> None:
    for label, times in (("1 worker ", one), ("2 workers", two)):
        print(
            f"{label}: whole call {times.call:.1f} s; sampling {times.sampling:.1f} s; "
            f"one pass {1e3 * times.omega_pass:.0f} ms; one round trip {1e3 * times.trip:.1f} ms"
        )
    print(
        f"Two workers sample {one.sampling / two.sampling:.2f} times as fast as one, "
        f"and {one.call / two.call:.2f} times with the reading of the files"
    )
    print(f"Peak memory of the driver, with the scheduler: {peak_megabytes() / 1e3:.2f} GB")

    row = (one.omega_pass - one.trip) / options.rows
    print(f"A pass costs {1e9 * row:.1f} ns a row on one thread")
    # One thread takes n·row for a pass, and two workers take trip + n·row/2.
    print(f"One thread is faster than two workers below {2 * two.trip / row:,.0f} rows")
    rows = row * PROJECTED_ROWS / PROJECTED_WORKERS
    # The driver and the scheduler serve the workers one by one; no network latency is counted.
    trip = two.trip + (PROJECTED_WORKERS - 2) * two.driver_in_trip / 2
    print(
        f"Projection, {PROJECTED_ROWS:,} rows on {PROJECTED_WORKERS} one-thread workers: a pass "
        f"takes {rows:.2f} s on the rows + {trip:.2f} s for the round trip; each worker holds "
        f"{8e-9 * (options.columns + 3) * PROJECTED_ROWS / PROJECTED_WORKERS:.1f} GB"
    )
    passes = one.sampling / one.omega_pass
    print(f"The run cost {passes:.0f} such passes, so it would take {passes * (rows + trip):.0f} s")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rows", type=int, default=10_000_000)
    parser.add_argument("--columns", type=int, default=20)
    parser.add_argument("--partitions", type=int, default=20)
    parser.add_argument("--chains", type=int, default=DEFAULT_CHAINS)
    parser.add_argument("--draws", type=int, default=1000)
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()
    logging.getLogger("pymc").setLevel(logging.ERROR)
    print(", ".join(f"{name} {value:,}" for name, value in vars(options).items()))
    with tempfile.TemporaryDirectory() as folder:
        report(*compare(Path(folder), options), options)


if __name__ == "__main__":
    main()

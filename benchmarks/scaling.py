"""How the time of a draw, and our memory, grow with ten times the data.

    python benchmarks/scaling.py [CASE ...]

Each case runs in a new process. Our peak memory is what `sample` allocates, as tracemalloc sees it.
The time of a draw is the difference between a longer and a shorter run of one chain.
"""

import argparse

import numpy as np
import pymc as pm
from footprint import QUIET, add_names, allocations, in_fresh_process, peak_megabytes, silence
from scipy.special import expit

import pymc_polyagamma as pg

CASES = {
    "regression": (100_000, 1_000_000),
    "nested": (183_000, 1_830_000),
    "crossed": (183_000, 1_830_000),
}
ROWS_PER_GROUP = 6.1
DRAWS = 40


def build(case: str, rows: int) -> pm.Model:
    """Simulate 50 columns, or 3 with a group for every six rows and a second factor."""
    rng = np.random.default_rng(0)
    width = 50 if case == "regression" else 3
    x, truth = rng.normal(size=(rows, width)), rng.normal(size=width) / np.sqrt(width)
    with pm.Model() as model:
        logit, true_logit = pm.Data("x", x, borrow=True) @ pm.Normal("beta", shape=width), x @ truth
        if case != "regression":
            groups = int(rows / ROWS_PER_GROUP)
            fine = np.sort(rng.integers(groups, size=rows))
            other = fine // 10 if case == "nested" else rng.integers(groups // 10, size=rows)
            for name, index in {"fine": fine, "other": other}.items():
                count = int(index.max()) + 1
                logit += pm.HalfNormal(f"{name}_sd") * pm.Normal(name, shape=count)[index]
                true_logit += 0.7 * rng.normal(size=count)[index]
        pm.Bernoulli("y", logit_p=logit, observed=rng.random(rows) < expit(true_logit))
    return model


def seconds(model: pm.Model, draws: int) -> float:
    """Time one chain. Without tuning no move is dropped, so every size runs the same ones."""
    options = QUIET | {"var_names": ["beta"]}
    idata = pg.sample(draws, tune=0, chains=1, cores=1, random_seed=0, model=model, **options)
    return float(idata.sample_stats.attrs["sampling_time"])


def measure(case: str, rows: int) -> tuple[float, float, float]:
    """Return the milliseconds of a draw, and our own and the whole process's peak megabytes."""
    silence()
    seconds(build(case, 2000), 2)
    model = build(case, rows)
    with allocations() as peak:
        seconds(model, 1)
        ours = peak()
    shorter, longer = seconds(model, 5), seconds(model, 5 + DRAWS)
    return 1000 * (longer - shorter) / DRAWS, ours, peak_megabytes()


def main() -> None:
    """Print the table."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    add_names(parser, CASES)
    cases = parser.parse_args().names or CASES
    print("| Model | Rows | ms a draw | Growth | Our peak, MB | Process's peak, MB |")
    print("|---" * 6 + "|")
    for case in cases:
        first = None
        for rows in CASES[case]:
            time, ours, whole = in_fresh_process(measure, case, rows)
            growth = f"{time / first:.1f}×" if first else ""
            print(f"| {case} | {rows:,} | {time:.1f} | {growth} | {ours:,.0f} | {whole:,.0f} |")
            first = time


if __name__ == "__main__":
    main()

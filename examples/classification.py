"""Heart disease and spam: test errors and times, with exact and with truncated variates.

After Märtens and Ip (2015), "Bayesian Logistic Regression with Poly-Gamma latent variables".
"""

import argparse
import logging
import time
from functools import partial
from itertools import islice
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
from data_files import (
    SAHEART_COLUMNS,
    SAHEART_SOURCE,
    SPAMBASE_SOURCE,
    DataFileError,
    read_saheart,
    read_spambase,
)
from scipy.special import expit

import pymc_polyagamma as pg
from pymc_polyagamma.baselines import gibbs, truncated_sum

OUTPUT = Path("output")
PRECISION = 0.001
SAHEART_FEATURES = ["sbp", "tobacco", "ldl", "famhist", "alcohol", "age"]  # The authors' choice.
# Test error, and seconds for 500 draws in 2015: BayesLogit, then the authors' own R code.
PUBLISHED = {
    "SAheart": {"test error": [0.26, 0.26, 0.27], "seconds": [0.06, 5.56, 1.55]},
    "spambase": {"test error": [0.08, 0.08, 0.11], "seconds": [1.69, 63.25, 19.61]},
}

Data = tuple[np.ndarray, np.ndarray]


def read_saheart_features(path: Path) -> Data:
    x, y = read_saheart(path)
    return x[:, [SAHEART_COLUMNS.index(name) for name in SAHEART_FEATURES]], y


def split(x: np.ndarray, y: np.ndarray, rng: np.random.Generator) -> tuple[Data, Data]:
    """Return a random half for training and the rest for testing, both scaled by the first."""
    train, test = np.array_split(rng.permutation(len(y)), 2)
    scale = x[train].std(0)
    x = np.column_stack([np.ones(len(y)), (x - x[train].mean(0)) / np.where(scale, scale, 1)])
    return (x[train], y[train]), (x[test], y[test])


def regression(data: Data, precision: float) -> pm.Model:
    with pm.Model() as model:
        beta = pm.Normal("beta", tau=precision, shape=data[0].shape[1])
        pm.Bernoulli("y", logit_p=data[0] @ beta, observed=data[1])
    return model


def compiled(
    data: Data, draws: int, rng: np.random.Generator, tau: float = PRECISION
) -> np.ndarray:
    options = {"tune": 0, "chains": 1, "cores": 1, "boost": False, "random_seed": rng}
    options |= {"progressbar": False, "compute_convergence_checks": False}
    return pg.sample(draws, model=regression(data, tau), **options).posterior["beta"].values[0]


def textbook(data: Data, draws: int, rng: np.random.Generator, **options: object) -> np.ndarray:
    size = data[0].shape[1]
    chain = gibbs(*data, np.zeros(size), np.eye(size) / PRECISION, random_state=rng, **options)
    return np.array([beta for beta, _ in islice(chain, draws)])


SAMPLERS = {
    "exact, compiled": compiled,
    "exact, textbook": textbook,
    "100 terms, textbook": partial(textbook, sampler=truncated_sum),
}


def error_rate(chain: np.ndarray, data: Data) -> float:
    """Classify by the posterior mean probability, without the first fifth of the chain."""
    probability = expit(chain[len(chain) // 5 :] @ data[0].T).mean(0)
    return np.mean((probability > 0.5) != data[1])


def compare_variates(name: str, splits: list, draws: int, rng: np.random.Generator) -> None:
    rows, chains = [], {}
    for train, test in splits:
        for label, sampler in SAMPLERS.items():
            start = time.perf_counter()
            chain = chains[label] = sampler(train, draws, rng)
            seconds = time.perf_counter() - start
            rows.append((label, error_rate(chain, train), error_rate(chain, test), seconds))
    table = pd.DataFrame(rows, columns=[name, "training error", "test error", "seconds"])
    table = table.groupby(name, sort=False).agg(
        {"training error": "mean", "test error": "mean", "seconds": "median"}
    )
    table = table.assign(**{f"published {key}": v for key, v in PUBLISHED[name].items()})
    print(f"\n{len(splits)} splits, {draws} draws\n{table.round(3).to_string()}")

    worst = np.argmax(np.abs(chains["100 terms, textbook"][-1] - chains["exact, textbook"][-1]))
    figure, ax = plt.subplots(figsize=(7, 3.5), layout="constrained")
    for label in ("exact, textbook", "100 terms, textbook"):
        ax.plot(chains[label][:, worst], linewidth=1, label=label)
        print(f"Coefficient {worst} ends at {chains[label][-1, worst]:.3g} ({label})")
    ax.set(title=f"{name}: the coefficient on which the chains differ most", xlabel="draw")
    ax.set(ylabel=f"β[{worst}]", yscale="symlog" if name == "spambase" else "linear")
    ax.legend()
    figure.savefig(OUTPUT / f"{name.lower()}_chains.png", dpi=150)


def sweep_precision(name: str, splits: list, draws: int, rng: np.random.Generator) -> None:
    precisions = 10.0 ** np.arange(-3, 4)
    each = [
        [error_rate(compiled(train, draws, rng, tau), test) for train, test in splits]
        for tau in precisions
    ]
    # A half of spambase may be separated, so a very faint prior stands in for none.
    modes = [(pg.laplace(regression(train, 1e-8)).mode, test) for train, test in splits]
    baseline = [error_rate(mode.to_numpy()[None], test) for mode, test in modes]
    errors, most_likely = np.mean(each, axis=1), np.mean(baseline)
    by_precision = ", ".join(f"{t:g}: {e:.3f}" for t, e in zip(precisions, errors, strict=True))
    print(f"Test error by prior precision: {by_precision}; maximum likelihood: {most_likely:.3f}")
    wins = np.less(each, baseline)[precisions == 100].sum()
    print(f"Precision 100 beats maximum likelihood in {wins} of {len(splits)} splits.")
    print(f"Between splits, the test error has standard deviation {np.std(each[0]):.3f}.")
    print("Published: similar to maximum likelihood; SAheart gains at precision 100.")
    figure, ax = plt.subplots(figsize=(6, 3.5), layout="constrained")
    ax.semilogx(precisions, errors, "o-", label="posterior mean")
    ax.axhline(most_likely, color="k", linestyle="--", label="maximum likelihood")
    ax.set(title=name, xlabel="prior precision", ylabel="test error")
    ax.legend()
    figure.savefig(OUTPUT / f"{name.lower()}_precision.png", dpi=150)


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--saheart", type=Path, help=f"the file from {SAHEART_SOURCE}")
    parser.add_argument("--spambase", type=Path, help=f"spambase.data from {SPAMBASE_SOURCE}")
    parser.add_argument("--splits", type=int, help="default: 50 for SAheart, 5 for spambase")
    parser.add_argument("--draws", type=int, default=500)
    args = parser.parse_args(arguments)
    if not (args.saheart or args.spambase):
        parser.error("give --saheart, --spambase or both; --help says where the files are")
    if args.draws < 1 or (args.splits is not None and args.splits < 1):
        parser.error("--draws and --splits must be positive")
    try:
        sets = [("SAheart", read_saheart_features(args.saheart), 50)] if args.saheart else []
        sets += [("spambase", read_spambase(args.spambase), 5)] if args.spambase else []
    except DataFileError as error:
        parser.error(str(error))

    OUTPUT.mkdir(exist_ok=True)
    for name, data, count in sets:
        rng = np.random.default_rng(1)
        splits = [split(*data, rng) for _ in range(args.splits or count)]
        compare_variates(name, splits, args.draws, rng)
        sweep_precision(name, splits, args.draws, rng)


if __name__ == "__main__":
    logging.disable(logging.WARNING)  # Each of hundreds of short runs would report on itself.
    main()

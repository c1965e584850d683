"""The wait after a fit: the log likelihood and predictions, cross-validation, and refits.

    python benchmarks/after_the_fit.py [memory] [predict] [folds] [refits]

Each time is the best of a few calls, which leaves out what either side caches, and page faults.
"""

import argparse
import time
from collections.abc import Callable
from typing import Any

import arviz as az
import models
import numpy as np
import pymc as pm
from footprint import QUIET, add_names, in_fresh_process, peak_megabytes, silence
from scipy.special import expit

import pymc_polyagamma as pg
from pymc_polyagamma.running.replay import add_log_likelihood

REFITS, CELLS = 200, 48


def timed(function: Callable[[], Any], repeats: int = 5) -> tuple[float, Any]:
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = function()
        times.append(time.perf_counter() - start)
    return min(times), result


def report(name: str, ours: float, theirs: float, note: str = "") -> None:
    print(f"| {name} | {theirs:.3g} | {ours:.3g} | {ours / theirs:.2f} | {note}", flush=True)


def predictions(name: str, model: pm.Model) -> None:
    idata = pg.sample(model=model, random_seed=1, **QUIET)

    ours = [
        lambda: add_log_likelihood(idata.copy(), model, True),
        lambda: pg.predict(idata, model=model),
    ]
    theirs = [
        lambda: pm.compute_log_likelihood(idata.copy(), model=model, progressbar=False),
        lambda: pm.sample_posterior_predictive(idata, model, progressbar=False),
    ]
    seconds = (sum(timed(part)[0] for part in side) for side in (ours, theirs))
    report(f"Log likelihood and predictions: {name}", *seconds)


def predict() -> None:
    for add in (models.credit_default, models.exam_scores, models.item_response):
        predictions(add.__name__, models.build(add))


def folds(model: pm.Model | None = None) -> None:
    model = model or models.build(models.credit_default)
    idata = pg.sample(model=model, random_seed=1, **QUIET)
    ours, exact = timed(lambda: pg.cross_validate(model, random_seed=1, progressbar=False), 3)
    theirs, loo = timed(
        lambda: az.loo(pm.compute_log_likelihood(idata.copy(), model=model, progressbar=False)), 3
    )
    elpd = [x.elpd if hasattr(x, "elpd") else x.elpd_loo for x in (exact, loo)]
    report("Ten folds, against LOO", ours, theirs, "ELPD {:.2f} and {:.2f}".format(*elpd))


def experiment(rng: np.random.Generator) -> dict[str, np.ndarray]:
    """Visits and conversions of two variants in each of some segments."""
    visits = rng.poisson(500, CELLS)
    logits = rng.normal(-2, 0.5, CELLS // 2).repeat(2) + 0.1 * (np.arange(CELLS) % 2)
    return {"visits": visits, "conversions": rng.binomial(visits, expit(logits))}


def ab_model(data: dict[str, np.ndarray]) -> pm.Model:
    segment, variant = np.divmod(np.arange(CELLS), 2)
    with pm.Model() as model:
        visits, conversions = (pm.Data(*each) for each in data.items())
        base, lift = (
            pm.Normal(name, 0, 2.5)
            + pm.HalfNormal(f"sd_{name}") * pm.Normal(f"z_{name}", shape=CELLS // 2)[segment]
            for name in ("base", "lift")
        )
        pm.Binomial("y", visits, logit_p=base + lift * variant, observed=conversions)
    return model


def refits() -> None:
    import nutpie

    rng, seconds = np.random.default_rng(0), np.zeros((REFITS + 1, 2))
    model = ab_model(experiment(rng))
    compiled = nutpie.compile_pymc_model(model)
    for seed, own in enumerate(seconds):  # They take turns, so that a slow spell hits both.
        data, start = experiment(rng), time.perf_counter()
        pm.set_data(data, model=model)
        pg.sample(200, chains=2, model=model, random_seed=seed, **QUIET)
        middle = time.perf_counter()
        nutpie.sample(
            compiled.with_data(**data), draws=200, chains=2, seed=seed + 1, progress_bar=False
        )
        own[:] = middle - start, time.perf_counter() - middle
    report(f"{REFITS} refits, against nutpie's `with_data`", *seconds[1:].sum(axis=0))


def million_rows() -> str:
    silence()
    model, start = models.build(models.tall, 1_000_000), time.perf_counter()
    pg.cross_validate(model, random_seed=1, progressbar=False)
    return f"{time.perf_counter() - start:.0f} s, and a peak of {peak_megabytes():,.0f} MB"


def memory() -> None:
    print("| Ten folds of a million rows by 20 columns | | | |", in_fresh_process(million_rows))


def main() -> None:
    # Memory comes first, since a new process inherits its parent's peak.
    parts = {each.__name__: each for each in (memory, predict, folds, refits)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    add_names(parser, parts)
    names = parser.parse_args().names
    silence()
    print("| Task | Theirs, s | Ours, s | Ratio |\n|---|---|---|---|")
    for name in names or parts:
        parts[name]()


if __name__ == "__main__":
    main()

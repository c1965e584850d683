"""The whole wait, from `import` to result in a fresh process, beside nutpie's.

    python benchmarks/wait.py [MODEL ...] [--repeats 3]

Each sampler starts from empty caches of its own, as after an install: that run is *cold*. *Warm* is
the least of the runs that follow. They take turns, with 4 chains of 1,000 draws, and check no
convergence.
"""

import argparse
import importlib
import os
import tempfile
import time
from pathlib import Path

from footprint import QUIET, add_names, in_fresh_process, silence

MODELS = {"diabetes": "regression", "herds": "multilevel"}
SAMPLERS = ("nutpie", "`pm.sample` with our step", "`sample`")


def seconds(name: str, sampler: str, caches: Path) -> tuple[float, float]:
    """Return the whole wait, and the part that all samplers share: PyMC, the data and the model."""
    os.environ["NUMBA_CACHE_DIR"] = str(caches / "numba")
    flags = os.environ.get("PYTENSOR_FLAGS", "")
    os.environ["PYTENSOR_FLAGS"] = f"{flags},base_compiledir={caches / 'pytensor'}".lstrip(",")
    began = time.perf_counter()
    pm, models = map(importlib.import_module, ("pymc", "models"))
    silence()
    with models.build(models.MODELS[name]):
        shared = time.perf_counter() - began
        if sampler == "nutpie":
            nutpie = importlib.import_module("nutpie")
            compiled = nutpie.compile_pymc_model(pm.modelcontext(None))
            nutpie.sample(compiled, draws=1000, chains=4, seed=1, progress_bar=False)
        else:
            pg = importlib.import_module("pymc_polyagamma")
            options = QUIET | {"draws": 1000, "chains": 4, "random_seed": 1}
            if sampler == "`sample`":
                pg.sample(**options)
            else:
                pm.sample(step=pg.PolyaGammaGibbs(), **options)
    return time.perf_counter() - began, shared


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    add_names(parser, MODELS)
    parser.add_argument("--repeats", type=int, default=3, help="warm runs")
    options = parser.parse_args()
    print(
        "| Model | Sampler | Cold, s | Warm, s | Of that, importing PyMC and building the model |"
    )
    print("|---" * 5 + "|")
    for name in options.names or MODELS:
        runs: dict[str, list[tuple[float, float]]] = {sampler: [] for sampler in SAMPLERS}
        with tempfile.TemporaryDirectory() as caches:
            for _ in range(1 + max(1, options.repeats)):
                for k, sampler in enumerate(SAMPLERS):
                    own = Path(caches, str(k))
                    runs[sampler].append(in_fresh_process(seconds, name, sampler, own))
        for sampler, ((cold, _), *later) in runs.items():
            warm, shared = min(later)
            times = f"{cold:.1f} | {warm:.1f} | {shared:.1f}"
            print(f"| {MODELS[name]} | {sampler} | {times} |", flush=True)


if __name__ == "__main__":
    main()

"""A disease map: Poisson counts in the districts of a simulated island, under a BYM2 prior.

Most districts expect only a few cases, so their raw ratios are mostly noise. BYM2 splits the log
risk into a part that neighbours share, an `ICAR`, and a part that is each district's own.
"""

from pathlib import Path

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
from matplotlib.colors import LogNorm
from scipy.spatial.distance import cdist

import pymc_polyagamma as pg

OUTPUT = Path("output")


def typical_variance(adjacency: np.ndarray) -> float:
    """Return the geometric mean of an ICAR's variances, by which BYM2 scales it to about 1."""
    laplacian = np.diag(adjacency.sum(axis=1)) - adjacency
    return np.exp(np.log(np.diag(np.linalg.pinv(laplacian, 1e-10, hermitian=True))).mean())


def main(draws: int = 1000, side: int = 30) -> None:
    rng = np.random.default_rng(0)
    north, east = np.mgrid[-1 : 1 : side * 1j, -1 : 1 : side * 1j]
    is_land = np.hypot(east, north) < 0.88 + 0.12 * np.sin(3 * np.arctan2(north, east))
    cells = np.argwhere(is_land)
    adjacency = (cdist(cells, cells) == 1).astype(int)
    smooth = 0.7 * np.sin(3.5 * east + 1) * np.cos(3 * north - east)
    truth = np.exp(smooth[is_land] + rng.normal(0, 0.2, len(cells)))
    expected = rng.lognormal(1.3, 0.6, len(cells))
    cases = rng.poisson(expected * truth)

    with pm.Model():
        sigma, share = pm.HalfNormal("sigma"), pm.Beta("share", 2, 2)
        shared = pm.ICAR("shared", W=adjacency) * pm.math.sqrt(share / typical_variance(adjacency))
        own = pm.Normal("own", shape=len(cells)) * pm.math.sqrt(1 - share)
        risk = pm.Deterministic("risk", pm.math.exp(pm.Normal("level") + sigma * (shared + own)))
        pm.Poisson("cases", expected * risk, observed=cases)
        idata = pg.sample(draws, random_seed=1)
    print(az.summary(idata, var_names=["level", "sigma", "share"]))

    risks = az.extract(idata, var_names="risk").values
    raw, fitted = cases / expected, risks.mean(axis=1)
    low, high = np.quantile(risks, [0.05, 0.95], axis=1)
    print(f"Mean error of the risk: raw {np.abs(raw - truth).mean():.2f}", end="")
    print(f", fitted {np.abs(fitted - truth).mean():.2f}")
    print(f"The 90% intervals hold the truth in {np.mean((low < truth) & (truth < high)):.0%}")

    maps = {"cases / expected": raw, "posterior mean": fitted, "truth": truth}
    figure, axes = plt.subplots(1, 3, figsize=(11, 3.7), layout="constrained")
    for ax, (title, values) in zip(axes, maps.items(), strict=True):
        grid = np.full(is_land.shape, np.nan)
        grid[is_land] = values.clip(1 / 3, 3)
        image = ax.imshow(grid, "RdBu_r", LogNorm(1 / 3, 3), origin="lower")
        ax.set(title=title, xticks=[], yticks=[], facecolor="0.8")
    bar = figure.colorbar(image, ax=axes, label="relative risk", ticks=[0.5, 1, 2], format="%g")
    bar.minorticks_off()
    OUTPUT.mkdir(exist_ok=True)
    figure.savefig(OUTPUT / "disease_map.png", dpi=130)


if __name__ == "__main__":
    main()

"""Where does a shy bird live, if a visit can miss it? An occupancy model, on simulated surveys.

The bird likes forest, but is harder to see there, so the raw sightings mislead. The model is
written with an indicator of presence for each site, and the result has their draws.
"""

from pathlib import Path

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
from scipy.special import expit

import pymc_polyagamma as pg

OUTPUT = Path("output")
VISITS = 4
TRUE_LIVING, TRUE_SEEING = np.array([[0.3, 1.2], [-0.4, -1.1]])


def main(draws: int = 1000, sites: int = 600) -> None:
    rng = np.random.default_rng(0)
    forest = np.sort(rng.uniform(-2, 2, sites))
    x = np.column_stack([np.ones(sites), forest])
    is_present = rng.random(sites) < expit(x @ TRUE_LIVING)
    seen = is_present[:, None] & (rng.random((sites, VISITS)) < expit(x @ TRUE_SEEING)[:, None])
    ever_seen = seen.any(axis=1)

    with pm.Model(coords={"term": ["intercept", "forest"]}):
        living = pm.Normal("living", 0, 1.5, dims="term")
        seeing = pm.Normal("seeing", 0, 1.5, dims="term")
        present = pm.Bernoulli("present", logit_p=x @ living)
        pm.Bernoulli("seen", (present * pm.math.sigmoid(x @ seeing))[:, None], observed=seen)
        idata = pg.sample(draws, random_seed=1)
    print(az.summary(idata, var_names=["living", "seeing"]))

    posterior = az.extract(idata)
    low, high = np.quantile(posterior["present"].values.sum(axis=0), [0.025, 0.975])
    print(f"Seen at {ever_seen.sum()} sites; present at {low:.0f} to {high:.0f}", end="")
    print(f", and in truth at {is_present.sum()}")

    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), sharey=True, layout="constrained")
    band = np.quantile(expit(x @ posterior["living"].values), [0.025, 0.975], axis=1)
    left.fill_between(forest, *band, alpha=0.35, label="occupied: fitted (95%)")
    left.plot(forest, expit(x @ TRUE_LIVING), "k--", label="occupied: truth")
    bins = np.array_split(np.column_stack([forest, ever_seen]), 10)
    left.plot(*np.transpose([each.mean(axis=0) for each in bins]), "C1o", label="ever seen")
    left.set(title="All sites", xlabel="forest cover", ylabel="probability")
    left.legend()
    chance = posterior["present"].values.mean(axis=1)
    right.plot(forest[~ever_seen], chance[~ever_seen], ".", label="posterior of presence")
    right.plot(forest[~ever_seen], is_present[~ever_seen], "k|", alpha=0.4, label="truth")
    right.set(title="Sites with no sighting", xlabel="forest cover")
    right.legend(loc="center left")
    OUTPUT.mkdir(exist_ok=True)
    figure.savefig(OUTPUT / "occupancy.png", dpi=130)


if __name__ == "__main__":
    main()

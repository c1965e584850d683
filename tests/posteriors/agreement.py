"""Compares draws with a reference, in Monte Carlo standard errors."""

import json
from pathlib import Path

import arviz as az
import numpy as np
import pymc as pm
import xarray as xr

import pymc_polyagamma as pg
from pymc_polyagamma.core.steps import STAT_NAMES

NUTS, CHANCES = Path(__file__).with_name("nuts.json"), (0.1, 0.5, 0.9)
QUIET = {"progressbar": False, "compute_convergence_checks": False, "random_seed": 1}


def fit(model, draws=3000):
    """Sample with our sampler alone, and insist that it has every free variable."""
    idata = pg.sample(draws, chains=2, cores=1, model=model, **QUIET)
    assert set(idata.sample_stats.data_vars) == set(STAT_NAMES)
    return idata


def fit_by_step(model, draws=3000):
    """The same through `pm.sample`."""
    step = pg.PolyaGammaGibbs(model=model)
    assert len(step.vars) == len(model.free_RVs)
    return pm.sample(draws, step=step, chains=2, cores=1, model=model, **QUIET)


def columns(idata, names):
    values = [idata.posterior[name].values for name in names]
    return np.concatenate([each.reshape(*each.shape[:2], -1) for each in values], axis=-1)


def effective_size(values):
    data = xr.Dataset({"x": (("chain", "draw", "element"), values)})
    return az.ess(data, method="mean")["x"].values


def mean_and_error(values):
    return values.mean((0, 1)), values.std((0, 1)) / np.sqrt(effective_size(values))


def quantiles_and_errors(idata, names):
    """Return each variable's three quantiles, and the errors of the chances of lying below them."""
    found = {}
    for name in names:
        values = columns(idata, [name])
        quantiles = np.quantile(values, CHANCES, axis=(0, 1))
        found[name] = quantiles, [mean_and_error(1.0 * (values < x))[1] for x in quantiles]
    return found


def assert_agrees_with_nuts(idata, key):
    """Compare each element's chance of lying below three quantiles, which heavy tails allow."""
    for name, reference in json.loads(NUTS.read_text())[key].items():
        values = columns(idata, [name])
        for chance, quantile, other in zip(CHANCES, *np.array(reference), strict=True):
            found, error = mean_and_error(1.0 * (values < quantile))
            assert np.hypot(error, other).max() < 0.05, "the chains are too short to tell"
            assert np.max(np.abs(found - chance) / np.hypot(error, other)) < 4.5, name


def assert_matches_quadrature(values, log_density, points=81):
    """Compare first and second moments with a grid that reaches well past every draw."""
    low, high = values.min((0, 1)), values.max((0, 1))
    axes = np.linspace(low - (high - low) / 2, high + (high - low) / 2, points).T
    grid = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, len(axes))
    logs = log_density(*grid.T[..., None])
    weights = np.exp(logs - logs.max()).ravel()
    weights /= weights.sum()
    centre = weights @ grid
    found, error = mean_and_error(np.concatenate([values, (values - centre) ** 2], axis=-1))
    expected = np.append(centre, weights @ (grid - centre) ** 2)
    assert np.max(np.abs(found - expected) / error) < 4.5

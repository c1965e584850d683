"""ArviZ's diagnostics for every element of one sampler's posterior."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

_QUANTILES = (0.05, 0.95)
# Samplers are compared on each of these estimates, and each has a column "mcse_<name>" too.
ESTIMATES = ("mean", *(f"{quantile:.0%}" for quantile in _QUANTILES))


def elements(idata: Any, var_names: Sequence[str]) -> xr.DataArray:
    """Return the draws as one (chain, draw, element) array, with labels such as ``beta[age]``."""
    columns, labels = [], []
    for name in var_names:
        variable = idata.posterior[name].transpose("chain", "draw", ...)
        columns.append(variable.values.reshape(*variable.shape[:2], -1))
        for index in itertools.product(*(variable[dim].values for dim in variable.dims[2:])):
            labels.append(f"{name}[{', '.join(map(str, index))}]" if index else name)
    values = np.concatenate(columns, axis=-1, dtype=float)
    return xr.DataArray(values, dims=("chain", "draw", "element"), coords={"element": labels})


def diagnose(draws: xr.DataArray) -> pd.DataFrame:
    """Return a row for each element, in order. One that never changes has only NaN in its row."""
    import arviz as az  # It takes over a second, and PyMC 6 puts that off too.

    moving = np.flatnonzero(np.ptp(draws.values, axis=(0, 1)) != 0)
    # ArviZ cannot take an array with no elements, so the first stands in, and is dropped below.
    values = draws.values[..., moving if len(moving) else [0]]
    data = xr.Dataset({"x": (draws.dims, values)})

    def per_element(function: Any, **options: Any) -> np.ndarray:
        with np.errstate(invalid="ignore", divide="ignore"):
            return np.ravel(function(data, **options)["x"].values)

    # The tail is spelt out, because ArviZ 1 has other default quantiles than ArviZ 0.
    tails = [per_element(az.ess, method="quantile", prob=quantile) for quantile in _QUANTILES]
    columns = {
        "ess_bulk": per_element(az.ess, method="bulk"),
        "ess_tail": np.minimum(*tails),
        "r_hat": per_element(az.rhat),
        "sd": values.std(axis=(0, 1)),
        "mean": values.mean(axis=(0, 1)),
        "mcse_mean": per_element(az.mcse, method="mean"),
    }
    for name, quantile in zip(ESTIMATES[1:], _QUANTILES, strict=True):
        columns[name] = np.quantile(values, quantile, axis=(0, 1))
        columns[f"mcse_{name}"] = per_element(az.mcse, method="quantile", prob=quantile)
    return pd.DataFrame(columns)[: len(moving)].set_axis(moving).reindex(range(draws.shape[-1]))

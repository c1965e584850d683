"""The table of a comparison: ArviZ's diagnostics of each element, and a row for each sampler."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

_QUANTILES = (0.05, 0.95)
# Samplers are compared on each of these estimates, and each has a column "mcse_<name>" too.
ESTIMATES = ("mean", *(f"{quantile:.0%}" for quantile in _QUANTILES))
APPROXIMATION = "approximation"
OK = "ok"

# Vehtari and others (2021), "Rank-normalization, folding, and localization".
_MAX_R_HAT = 1.01
_MIN_ESS_PER_CHAIN = 100
_MAX_DISAGREEMENT = 5

_COLUMNS = (
    "status",
    "total_seconds",
    "sampling_seconds",
    "min_ess_bulk",
    "median_ess_bulk",
    "min_ess_tail",
    "median_ess_tail",
    "ess_per_second",
    "max_r_hat",
    "divergences",
    "acceptance",
    "disagreement_mcse",
    "mean_shift_sd",
)
# What PyMC's NUTS, nutpie and our Metropolis call their acceptance.
_ACCEPTANCE_STATS = ("acceptance_rate", "mean_tree_accept", "accepted")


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


@dataclass(frozen=True, eq=False)
class Result:
    """One sampler's result, with its draws by element and their diagnostics."""

    idata: Any
    total_seconds: float
    draws: xr.DataArray
    diagnostics: pd.DataFrame
    is_approximation: bool = False


def tabulate(outcomes: dict[str, Result | str]) -> pd.DataFrame:
    """Make the table, from each sampler's run or the reason that it has none."""
    runs = {name: run for name, run in outcomes.items() if isinstance(run, Result)}
    reference = next((name for name in ("nuts", "nutpie", "nutpie-low-rank") if name in runs), None)
    rows: dict[str, dict[str, Any]] = {
        name: _measure(run) if isinstance(run, Result) else {"status": run}
        for name, run in outcomes.items()
    }
    for name, run in runs.items():
        if reference is not None and name != reference:
            row = rows[name]
            row |= _distances(run.diagnostics, runs[reference].diagnostics)
            both_converged = row["status"] == rows[reference]["status"] == OK
            if both_converged and row["disagreement_mcse"] >= _MAX_DISAGREEMENT:
                row["status"] = f"disagrees with {reference}"
    samplers = pd.Index(rows, name="sampler")
    table = pd.DataFrame(list(rows.values()), index=samplers, columns=_COLUMNS)
    return table.astype(dict.fromkeys(_COLUMNS[1:], float))


def _measure(run: Result) -> dict[str, Any]:
    seconds = float(run.idata.posterior.attrs["sampling_time"])
    row: dict[str, Any] = {"total_seconds": run.total_seconds, "sampling_seconds": seconds}
    if run.is_approximation:  # Its draws are independent, but not from the posterior.
        return row | {"status": APPROXIMATION}
    moving = run.diagnostics.dropna(how="all")
    for kind in ("ess_bulk", "ess_tail"):
        row[f"min_{kind}"] = moving[kind].min(skipna=False)
        row[f"median_{kind}"] = moving[kind].median()
    smallest = np.minimum(row["min_ess_bulk"], row["min_ess_tail"])
    row |= {"ess_per_second": smallest / seconds, "max_r_hat": moving["r_hat"].max(skipna=False)}
    row |= _sampler_statistics(run.idata)
    enough = smallest >= _MIN_ESS_PER_CHAIN * run.draws.sizes["chain"]
    if not (enough and row["max_r_hat"] <= _MAX_R_HAT):
        return row | {"status": "not converged"}
    return row | {"status": "divergences" if row.get("divergences") else OK}


def _sampler_statistics(idata: Any) -> dict[str, float]:
    stats = getattr(idata, "sample_stats", {})
    found = {"divergences": float(stats["diverging"].sum())} if "diverging" in stats else {}
    for name in _ACCEPTANCE_STATS:
        if name in stats:
            return found | {"acceptance": float(stats[name].mean())}
    return found


def _distances(ours: pd.DataFrame, reference: pd.DataFrame) -> dict[str, float]:
    gaps = pd.DataFrame({name: (ours[name] - reference[name]).abs() for name in ESTIMATES})
    errors = pd.DataFrame(
        {name: np.hypot(ours[f"mcse_{name}"], reference[f"mcse_{name}"]) for name in ESTIMATES}
    )
    return {
        "disagreement_mcse": (gaps / errors).max(axis=None),
        "mean_shift_sd": (gaps["mean"] / reference["sd"]).max(),
    }

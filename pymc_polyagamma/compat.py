"""The differences between the supported versions of PyMC, PyTensor and ArviZ."""

import importlib
from typing import Any

import xarray as xr


def join_parts(node: Any) -> range:
    """Return the places of the tensors in a `Join`'s inputs; PyTensor 2 puts the axis first."""
    return range(0 if hasattr(node.op, "axis") else 1, len(node.inputs))


def indexed_part(node: Any) -> Any:
    """Return ``x[indices]``, given a node that sets or increments it."""
    from pytensor.tensor import subtensor

    getter = getattr(subtensor, type(node.op).__name__.replace("Inc", ""))
    op = getter(node.op.idx_list) if hasattr(node.op, "idx_list") else getter()
    return op(node.inputs[0], *node.inputs[2:])


def default_chains(cores: int | None) -> int:
    """Return the number of chains that `pm.sample` runs if it is given none."""
    from pymc.sampling.parallel import _cpu_count

    return max(2, min(4, _cpu_count()) if cores is None else cores)


def step_compile_kwargs(options: dict[str, Any]) -> Any:
    """Return what `pm.sample` would compile its steps with; `backend` is new in PyMC 6."""
    from pymc.sampling import mcmc

    resolve = getattr(mcmc, "resolve_backend_compile_kwargs", lambda backend, given: given)
    return resolve(options.get("backend"), options.get("compile_kwargs"))


def arviz_data(groups: dict[str, Any]) -> Any:
    """Return what `pm.sample` would, with these datasets as its groups."""
    if _has_trees():
        return xr.DataTree.from_dict(groups)
    return importlib.import_module("arviz").InferenceData(**groups)


def add_group(idata: Any, name: str, dataset: xr.Dataset) -> None:
    if _has_trees():
        idata[name] = dataset
    else:
        idata.add_groups({name: dataset})


def elpd_result(elpd: xr.DataArray, p: xr.DataArray, draws: int, folds: int, warns: bool) -> Any:
    """Return ArviZ's own result. Before 1.0 it knows no k-fold, so it goes by the name of LOO."""
    total, se = float(elpd.sum()), float(elpd.std()) * elpd.size**0.5
    shared = {"n_samples": draws, "n_data_points": elpd.size, "warning": warns, "scale": "log"}
    if not _has_trees():
        own = {"elpd_loo": total, "se": se, "p_loo": float(p.sum())} | shared | {"loo_i": elpd}
        return importlib.import_module("arviz").ELPDData(list(own.values()), index=list(own))
    utils = importlib.import_module("arviz_stats.utils")
    own = {"elpd": total, "se": se, "p": float(p.sum()), "good_k": None, "n_folds": folds} | shared
    if hasattr(utils, "ELPDDataLOOKFold"):
        return utils.ELPDDataLOOKFold(elpd_i=elpd, p_kfold_i=p, **own)
    return utils.ELPDData(kind="loo_kfold", elpd_i=elpd, **own)


def _has_trees() -> bool:
    return not importlib.import_module("pymc").__version__.startswith("5.")


def array_statistics() -> Any:
    """Return the home of ArviZ's `autocorr` and `kde` for plain arrays."""
    import arviz

    if hasattr(arviz, "autocorr"):
        return arviz
    from arviz_stats.base import array_stats

    return array_stats

"""The differences between the supported versions of PyMC, PyTensor and ArviZ."""

from typing import Any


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


def array_statistics() -> Any:
    """Return the home of ArviZ's `autocorr` and `kde` for plain arrays."""
    import arviz

    if hasattr(arviz, "autocorr"):
        return arviz
    from arviz_stats.base import array_stats

    return array_stats

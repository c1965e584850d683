"""The name that the user wrote for a distribution that PyMC builds out of others."""

from pytensor.graph.basic import Variable

from pymc_polyagamma.graph.traversal import inputs_of, op_of, scalar_op_of


def _op_name(x: Variable) -> str:
    return type(scalar_op_of(x) or op_of(x)).__name__.removesuffix("RV").strip("_")


def _below(x: Variable, *names: str) -> Variable | None:
    """Follow first inputs through operations of these names."""
    for name in names:
        if _op_name(x) != name:
            return None
        x = inputs_of(x)[0]
    return x


def written_name(distribution: Variable) -> str:
    name, inputs = _op_name(distribution), inputs_of(distribution)
    if name in ("Categorical", "Multinomial"):
        return _ordered_name(name, inputs[-1])
    if name in ("Mixture", "MarginalMixture", "Hurdle") and _op_name(inputs[-2]) == "DiracDelta":
        counts = written_name(inputs[-1])
        is_hurdle = name == "Hurdle" or counts.startswith("Truncated")
        return f"Hurdle{counts.removeprefix('Truncated')}" if is_hurdle else f"ZeroInflated{counts}"
    if name == "Truncated":
        base = type(op_of(distribution).base_rv_op).__name__.removesuffix("RV")
        return f"Truncated{_RENAMED.get(base, base)}"
    return _RENAMED.get(name, name)


def _ordered_name(name: str, p: Variable) -> str:
    while _op_name(p) in ("DimShuffle", "ViewOp"):
        p = inputs_of(p)[0]
    if (cumulative := _below(p, "Sub", "Subtensor")) is not None and _op_name(cumulative) == "Join":
        return "OrderedLogistic" if name == "Categorical" else "OrderedMultinomial"
    if (logs := _below(p, "Exp")) is not None and _op_name(logs) == "Join":
        is_probit = any(_op_name(x) == "Add" for x in inputs_of(logs)) and len(inputs_of(logs)) <= 4
        return "OrderedProbit" if is_probit else name
    return name


_RENAMED = {"NegBinomial": "NegativeBinomial"}

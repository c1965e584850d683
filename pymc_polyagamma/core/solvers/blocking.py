"""Chooses the solver from the structure: one dense block, one sparse block, or several.

Crossed effects cause fill-in in a joint factor. They get a block each, and every block also holds
the *hubs*, such as the fixed effects, that touch them all. Those overlapping blocks are the
collapsed Gibbs sampler of Papaspiliopoulos, Roberts and Zanella (2020).
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from pymc_polyagamma.core import record
from pymc_polyagamma.core.arrays import Indices
from pymc_polyagamma.core.solvers import low_rank, solver
from pymc_polyagamma.core.solvers.assembly import Couplings, Loadings
from pymc_polyagamma.core.solvers.sparse import Elimination, by_degree, by_minimum_degree, eliminate

_ALWAYS_DENSE = 12
# A hub is coupled to at least this share of the coefficients, and to this many.
_HUB_FRACTION, _HUB_LINKS = 0.25, 8
_MOST_JOINING = 200  # Other coefficients that may join the dense block of a Gaussian process.
# A factorisation is cheap if it takes this many operations for each entry of the matrix.
_OPERATIONS_PER_ENTRY = 20
_DENSE_SPEEDUP = 15  # How much faster an operation is in LAPACK than in our sparse code.
_MOST_ENTRIES = 30_000_000


def choose_blocks(
    members: Indices, groups: Indices, effects: record.Effects, couplings: Sequence[Couplings]
) -> list[solver.Block]:
    """Cover `members` with blocks. Coefficients with equal `groups` belong to one variable."""
    loadings = Loadings(effects, members)
    if loadings.is_long.sum() > low_rank.MOST_LOW_RANK:
        is_dense = np.zeros(len(members), dtype=bool)
        is_dense[loadings.place[loadings.is_long[loadings.effect]]] = True
        dense, others = members[is_dense], members[~is_dense]
        if len(others) <= max(_MOST_JOINING, len(dense)):
            return [solver.Block(np.append(dense, others), effects, couplings)]
        rest = choose_blocks(others, groups, effects, couplings)
        return [solver.Block(dense, effects, couplings), *rest]
    if len(members) <= _ALWAYS_DENSE:
        return [solver.Block(members, effects, couplings)]

    graph = _coupling_graph(loadings, [c.select(~loadings.touches_long(c)) for c in couplings])
    is_hub = np.diff(graph.indptr) >= max(_HUB_FRACTION * len(members), _HUB_LINKS)
    if np.mean(is_hub) > 0.5:
        return [solver.Block(members, effects, couplings)]
    blocks = []
    for nodes, head in _split(graph, np.flatnonzero(~is_hub), groups[members]):
        ordered = members[np.append(nodes[head.order] if head else nodes, np.flatnonzero(is_hub))]
        blocks.append(solver.Block(ordered, effects, couplings, head, loadings.is_long))
    return blocks


def _coupling_graph(loadings: Loadings, couplings: Sequence[Couplings]) -> sparse.csr_array:
    def links(rows: np.ndarray, columns: np.ndarray, width: int) -> sparse.csr_array:
        shape = (len(loadings.counts), width)
        return sparse.csr_array((np.ones(len(rows), dtype=bool), (rows, columns)), shape)

    first = np.concatenate([part.first for part in couplings])
    second = np.concatenate([part.second for part in couplings])
    loads = links(loadings.effect, loadings.place, loadings.size)
    half = loads.T @ links(first, second, len(loadings.counts)) @ loads
    return sparse.csr_array(half + half.T)


def _split(
    graph: sparse.csr_array, nodes: Indices, groups: Indices
) -> list[tuple[Indices, Elimination | None]]:
    """Keep together as many variables as can be factorised together cheaply."""
    if whole := _cheap_elimination(graph, nodes):
        return [(nodes, whole)]
    variables = [nodes[groups[nodes] == group] for group in np.unique(groups[nodes])]
    alone = [_cheap_elimination(graph, variable) for variable in variables]
    if not all(alone):
        # The fill comes from within a variable, as in a spatial prior, so splitting gains little.
        whole = _best_elimination(graph, nodes)
        if whole or len(variables) == 1:
            return [(nodes, whole)]
    parts: list[tuple[Indices, Elimination | None]] = []
    for variable, own in zip(variables, alone, strict=True):
        for k, (earlier, _) in enumerate(parts):
            joined = np.append(earlier, variable)
            if together := _cheap_elimination(graph, joined):
                parts[k] = (joined, together)
                break
        else:
            parts.append((variable, own or _best_elimination(graph, variable)))
    return parts


def _cheap_elimination(graph: sparse.csr_array, nodes: Indices) -> Elimination | None:
    own = graph[nodes][:, nodes]
    found = eliminate(own, by_degree(own), own.nnz + 1000)
    is_cheap = found and found.operations <= _OPERATIONS_PER_ENTRY * (own.nnz / 2 + 1000)
    return found if is_cheap else None


def _best_elimination(graph: sparse.csr_array, nodes: Indices) -> Elimination | None:
    """Return the minimum degree elimination, or None if a dense factor would be quicker."""
    own = graph[nodes][:, nodes]
    found = eliminate(own, by_minimum_degree(own), min(len(nodes) ** 2 // 2, _MOST_ENTRIES))
    return found if found and _DENSE_SPEEDUP * found.operations < len(nodes) ** 3 / 6 else None

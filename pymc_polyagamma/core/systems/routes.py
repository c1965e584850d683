"""Chooses how a design is handled, from counted costs and before anything quadratic is built."""

from typing import Literal

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from pymc_polyagamma.core.arrays import Indices
from pymc_polyagamma.core.record import Affine, System
from pymc_polyagamma.core.rows.columns import product_cost
from pymc_polyagamma.core.rows.tiling import choose_dense, count_entries, gram_cost, sparse_part
from pymc_polyagamma.core.solvers import assembly, dense
from pymc_polyagamma.core.solvers.wide import find_kinds

Route = Literal["blocks", "rows", "columns"]

# For an effective draw: the Gram matrices of whole blocks, their factors if θ moves, and the
# products with the design that single columns take instead.
_GRAMS, _FACTORS, _PRODUCTS = 0.25, 4, 30
_QUICK = 5e6  # Blocks that cost less are kept, since no correlation of the columns slows them.
# The limits of a matrix of rows by rows, without ω and with. Given ω, a scale is quicker by column.
_LARGEST_RANK, _LARGEST_SHARE, _BASIS_SIZES = (1200, 400), 0.75, range(2000, 20_000_000)
_MOST_NEIGHBOURS, _LONGEST_STENCIL = 3, 16  # Those of a planar mesh, and of a bicubic spline.


def choose_route(system: System, groups: Indices, prior: assembly.Couplings) -> Route:
    """Return the quickest. Equal `groups` mark one variable's coefficients."""
    predictors = [x for rows in system.likelihoods for x in rows.predictors]
    rows, size = sum(map(len, predictors)), system.effects.size
    is_wide = system.size > rows > 0
    has_omega = all(x.family.has_omega for x in system.likelihoods)
    if is_wide and not (has_omega and system.is_varying) and (kinds := find_kinds(system, prior)):
        rank = int(np.minimum(np.bincount(kinds.kind), rows).sum())
        largest = min(_LARGEST_RANK[has_omega], _LARGEST_SHARE * system.size)
        if rank <= largest and rank * system.size in _BASIS_SIZES:
            return "rows"
    # Under local scales, and under any on a wide design, blocks mix no better than columns.
    quick = 0.0 if system.local_scales or (is_wide and system.is_varying) else _QUICK
    most = _GRAMS * gram_cost(rows * size, size, 0, 0) + _FACTORS * dense.dense_factor_cost(size)
    if not rows or most < quick:
        return "blocks"
    variables = np.zeros(size, np.int64)
    variables[system.effects.effect] = np.append(groups, 0)[system.effects.coefficient]
    grams, factors, products = np.sum([_costs(x, variables) for x in predictors], axis=0)
    cost = _GRAMS * grams + (_FACTORS if system.is_varying else _GRAMS) * factors
    return "columns" if cost > max(quick, _PRODUCTS * products) else "blocks"


def _costs(predictor: Affine, variables: Indices) -> tuple[float, float, float]:
    """Return those of the Gram matrix, of its factors, and of a product with the design."""
    height, size = len(predictor), len(variables)
    is_dense = choose_dense(count_entries(predictor, size), height)
    sparse, width = sparse_part(predictor, np.arange(height), is_dense), int(is_dense.sum())
    lengths = np.diff(sparse.indptr).astype(np.int64)
    gram = gram_cost(height * width, width, sparse.nnz, float(lengths @ (lengths - 1)) / 2)
    # Different variables can go into different blocks. Those columns of one variable that rows
    # tie together fill their factor in, unless they have few neighbours and the rows are short.
    rows, columns = np.repeat(np.arange(height), lengths), sparse.indices
    is_tied = (rows[1:] == rows[:-1]) & (variables[columns[1:]] == variables[columns[:-1]])
    ties = columns[1:][is_tied], columns[:-1][is_tied]
    graph = csr_array((np.ones(len(ties[0]), bool), ties), (size, size))
    parts = connected_components(graph, directed=False)[1]
    sizes = np.bincount(parts)
    is_filled = np.bincount(parts, np.diff(graph.indptr)) > _MOST_NEIGHBOURS * sizes
    is_filled |= (sizes > 1) & (lengths.max(initial=0) > _LONGEST_STENCIL)
    factors = sum(map(dense.dense_factor_cost, [width, *sizes[is_filled].tolist()]))
    return gram, factors, product_cost(height * width, sparse.nnz) + 4 * height

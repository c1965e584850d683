"""The growing list of effects, and the products of forms that add to it."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.sparse import csr_array, eye_array, issparse, kron

from pymc_polyagamma.core.arrays import Indices, expand_ranges
from pymc_polyagamma.core.record import LONG_EFFECT, NO_COEFFICIENT, Effects
from pymc_polyagamma.errors import TooLargeError
from pymc_polyagamma.graph.movement import element_numbers
from pymc_polyagamma.reading.affine import forms
from pymc_polyagamma.reading.affine.value_table import ONE, Scaled, ValueTable, distinct

# Elements with more terms than this become effects before they are repeated this many times.
_MANY_TERMS = 8
_MANY_REPEATS = 4
_MANY_ENTRIES = 1e7  # Past so many, which take gigabytes, the table may grow only in proportion.


class EffectTable:
    """Effects, each a sum of entries ``scale * values[value] * β[coefficient]``.

    Effect j is coefficient j, for each of the `size` coefficients.
    """

    def __init__(self, size: int, values: ValueTable) -> None:
        self.values = values
        self._pointers = np.arange(size + 1)
        self._coefficient = np.arange(size)
        self._value = np.full(size, ONE)
        self._scale = np.ones(size)

    def select(self, effects: Indices) -> Effects:
        """Return these effects, numbered from 0."""
        counts = self._pointers[effects + 1] - self._pointers[effects]
        if counts.sum() > _MANY_ENTRIES + _MANY_TERMS * (len(effects) + len(self._scale)):
            raise TooLargeError(
                f"Its chain of products with unknown matrices has {counts.sum():,} terms. Use "
                "NUTS, or add what is only for prediction, like `gp.conditional`, after sampling."
            )
        owner, entries = expand_ranges(self._pointers[effects], counts)
        parts = self._coefficient[entries], self._value[entries], self._scale[entries]
        return Effects(len(effects), owner, *parts)

    def form(self, tensor: Scaled) -> forms.Form:
        """Write a tensor that is free of the coefficients as a form."""
        if tensor.is_constant:
            return forms.Form.constant(tensor.scale)
        varying = tensor.value != ONE
        numbers, labels = np.unique(tensor.value[varying], return_inverse=True)
        ones = np.ones(len(numbers), np.int64)
        effects = self._add(ones, NO_COEFFICIENT * ones, numbers, ones)
        block = forms.sparse_rows(tensor.scale[varying], effects[labels], varying.reshape(-1))
        constant = forms.Form.constant(np.where(varying, 0, tensor.scale))
        return replace(constant, blocks=(block,))

    def take(self, form: forms.Form, index: np.ndarray) -> forms.Form:
        """Pick elements by number, without multiplying the size of long sums."""
        if index.size >= _MANY_REPEATS * form.size:
            terms = sum(
                np.count_nonzero(x.rows != forms.ABSENT) * len(x.columns)
                if isinstance(x, forms.Dense)
                else x.nnz
                for x in form.blocks
            )
            if terms > _MANY_TERMS * form.size:
                form = self.collapsed(form)
        return form.take(index)

    def broadcast(self, form: forms.Form, *shapes: tuple[int, ...]) -> forms.Form:
        shape = np.broadcast_shapes(form.shape, *shapes)
        if shape == form.shape:
            return form
        return self.take(form, np.broadcast_to(element_numbers(form.shape), shape))

    def collapsed(self, form: forms.Form) -> forms.Form:
        """Make one effect of each element."""
        matrix = form.matrix()
        parts = self.select(matrix.indices)
        rows = forms.entry_rows(matrix)[parts.effect]
        counts = np.bincount(rows, minlength=form.size)
        scale = parts.scale * matrix.data[parts.effect]
        effects = np.full(form.size, forms.ABSENT)
        effects[counts > 0] = self._add(counts[counts > 0], parts.coefficient, parts.value, scale)
        return replace(forms.Form.of_effects(effects.reshape(form.shape)), offset=form.offset)

    def expanded(self, matrix: csr_array) -> csr_array:
        """Rewrite a matrix over effects of one entry each, but for the long ones."""
        used = np.unique(matrix.indices).astype(np.int64)
        counts = np.diff(self._pointers)[used]
        is_short = counts <= LONG_EFFECT
        if (counts[is_short] == 1).all():
            return matrix
        parts, long = self.select(used[is_short]), used[~is_short]
        first, labels = distinct(parts.coefficient, parts.value)
        ones = np.ones(len(first), np.int64)
        new = self._add(ones, parts.coefficient[first], parts.value[first], ones)
        where = np.append(used[is_short][parts.effect], long), np.append(new[labels], long)
        scales = np.append(parts.scale, np.ones(len(long)))
        return matrix @ csr_array((scales, where), (matrix.shape[1], new[-1] + 1))

    def multiply(self, form: forms.Form, factor: Scaled) -> forms.Form:
        """Multiply elementwise, with a new effect for each distinct pair of effect and value."""
        form = self.broadcast(form, factor.shape)
        flat = factor.flat(form.shape)
        if not factor.is_constant:
            blocks = tuple(self._times(block, flat.value) for block in form.merged().blocks)
            offset = Scaled(form.offsets, np.where(form.offsets == 0, ONE, flat.value))
            form = replace(
                forms.Form((form.size,), None, blocks) + self.form(offset), shape=form.shape
            )
        return form.scaled(flat.scale)

    def constant_product(self, matrix: Any, form: forms.Form) -> forms.Form:
        """Return ``matrix @ form``, for a constant matrix, dense or sparse, and a matrix form."""
        (rows, inner), columns = matrix.shape, form.shape[1]
        if issparse(matrix) or columns > forms.MOST_DENSE_BLOCKS or _is_sparse_square(matrix):
            operator = csr_array(matrix, dtype=float)
            if columns != 1:
                operator = csr_array(kron(operator, eye_array(columns), format="csr"))
            return form.mixed(operator, (rows, columns))
        if rows > inner and not _picks_effects(form.matrix()):
            form = self.collapsed(form)
        weights, blocks = form.matrix(), []
        for column in range(columns):
            places = np.full((rows, columns), forms.ABSENT)
            places[:, column] = np.arange(rows)
            part = weights[column::columns]
            if _picks_effects(part) and part.nnz == inner:
                blocks.append(
                    forms.Dense.of(matrix, part.indices.astype(np.int64), places.reshape(-1))
                )
            elif part.nnz:
                effects = np.unique(part.indices).astype(np.int64)
                blocks.append(
                    forms.Dense.of(matrix @ part[:, effects], effects, places.reshape(-1))
                )
        offset = None
        if form.offset is not None:
            offset = (matrix @ form.offset.reshape(form.shape)).reshape(-1)
        return forms.Form((rows, columns), offset, tuple(blocks))

    def matrix_product(self, matrix: Scaled, form: forms.Form) -> forms.Form:
        """Return ``matrix @ form`` for two matrices, with one effect for each element set by θ."""
        if matrix.is_constant:
            return self.constant_product(matrix.scale, form)
        by_column = matrix.value.max(axis=0)
        if ((matrix.value == by_column) | (matrix.scale == 0)).all() and _is_design(matrix):
            scaled = self.multiply(form, Scaled.unit(by_column[:, None]))
            return self.constant_product(matrix.scale, scaled)
        rows, inner = np.nonzero(matrix.value != ONE)
        shape = (matrix.shape[0], form.shape[1])
        factors = matrix.map(lambda array: array[rows, inner, None])
        terms = self.multiply(form.take(element_numbers(form.shape)[inner]), factors)
        result = self.collapsed(terms.added_into(element_numbers(shape)[rows], shape))
        constant = np.where(matrix.value == ONE, matrix.scale, 0)
        return result + self.constant_product(constant, form) if constant.any() else result

    def _times(self, block: forms.MatrixPart, value: Indices) -> forms.MatrixPart:
        if isinstance(block, forms.Dense):
            used = np.unique(value[block.rows != forms.ABSENT])
            if len(used) == 1:
                columns = self._products(block.columns, used.repeat(len(block.columns)))
                return replace(block, columns=columns)
            block = block.to_sparse()
        effects = self._products(block.indices, value[forms.entry_rows(block)])
        return forms.sparse_rows(block.data, effects, np.diff(block.indptr))

    def _products(self, effects: Indices, values: Indices) -> Indices:
        first, labels = distinct(effects, values)
        parts = self.select(effects[first])
        value = self.values.product(parts.value, values[first][parts.effect])
        counts = np.bincount(parts.effect, minlength=parts.size)
        return self._add(counts, parts.coefficient, value, parts.scale)[labels]

    def _add(self, counts: Indices, coefficient: Indices, value: Indices, scale: Any) -> Indices:
        start = len(self._pointers) - 1
        self._pointers = np.append(self._pointers, self._pointers[-1] + np.cumsum(counts))
        self._coefficient = np.append(self._coefficient, coefficient)
        self._value = np.append(self._value, value)
        self._scale = np.append(self._scale, scale)
        return np.arange(start, start + len(counts))


def _picks_effects(matrix: csr_array) -> bool:
    """Tell whether each row is one effect, or nothing."""
    return bool((np.diff(matrix.indptr) <= 1).all() and (matrix.data == 1).all())


def _is_design(matrix: Scaled) -> bool:
    """Tell a design matrix with scaled columns from a small factor such as a Cholesky's."""
    return int(np.count_nonzero(matrix.scale)) > 2 * matrix.shape[1]


def _is_sparse_square(matrix: np.ndarray) -> bool:
    """Tell whether a matrix looks like a banded precision's factor, rather than a design."""
    return matrix.shape[0] == matrix.shape[1] and int(np.count_nonzero(matrix)) < matrix.size / 4

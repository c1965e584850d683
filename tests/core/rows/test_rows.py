import numpy as np
import pytest
from scipy import sparse

from pymc_polyagamma.core.families.base import GRADIENT, SINGLE_PRECISION, VALUE
from pymc_polyagamma.core.families.formula import POISSON
from pymc_polyagamma.core.families.logit import Logit
from pymc_polyagamma.core.plain_density import row_log_density
from pymc_polyagamma.core.record import Affine, LikelihoodRows
from pymc_polyagamma.core.rows import merging, passes
from pymc_polyagamma.core.rows.interface import CURVATURE
from pymc_polyagamma.core.rows.pooled import LocalChunks, PooledRows
from pymc_polyagamma.core.systems.layout import lay_out_rows
from tests.core.records import binomial, dense, indicators, multinomial_rows

WIDTH, ONE = 45, np.ones(1)


def mixed_logit(rng, rows, first=0):
    """Repeated rows, a column that appears twice, and sparse columns."""
    x = rng.integers(-1, 2, size=(rows, 2)).astype(np.int8)
    blocks = ((first + np.arange(2), x), (first + np.arange(1), x[:, 1:] * 0.5))
    groups = indicators([9 + rng.integers(WIDTH - 9, size=rows)], WIDTH) if first == 0 else None
    return Affine(rng.integers(2, size=rows) * 0.3, blocks, groups)


def crossed_logit(rng):
    """Two factors with slopes, and a few empty cells."""
    first, second = np.nonzero(rng.random((22, 20)) < 0.96)
    groups = indicators([3 + first, 25 + second], WIDTH)
    groups.data = rng.normal(size=groups.nnz)
    return Affine(np.zeros(len(first)), dense(rng.normal(size=(len(first), 3))).dense, groups)


def test_crossed_factors_have_both_kinds_of_run_and_single_entries():
    [tiling] = lay_out_rows([binomial(crossed_logit(np.random.default_rng(0)))], WIDTH).tilings
    lengths = tiling.run_lengths[: tiling.run_starts[1]]
    ends, effects = np.cumsum(lengths), tiling.entry_effects
    assert set(effects[ends - 1] - effects[ends - 2]) == {0, 1}
    assert ends[-1] < tiling.entries.starts[1]


def likelihoods(rng, rows=1500):
    trials = rng.integers(4, size=rows)
    counts = rng.multinomial(trials, [0.2, 0.3, 0.5]).T
    logits = (Affine(np.zeros(rows)), mixed_logit(rng, rows), mixed_logit(rng, rows, 3))
    return {
        "binomial": [binomial(mixed_logit(rng, rows), counts[0], trials)],
        "crossed": [binomial(crossed_logit(rng), 1.0, 2)],
        "softmax": [multinomial_rows(logits, counts)],
    }


@pytest.mark.parametrize("names", [["binomial"], ["softmax"], ["softmax", "binomial"], ["crossed"]])
@pytest.mark.bounds
def test_value_gradient_and_curvature_match_the_plain_density(names):
    rng = np.random.default_rng(0)
    parts = [part for name in names for part in likelihoods(rng)[name]]
    layout, effects = lay_out_rows(parts, WIDTH), rng.normal(size=WIDTH)
    rows, pattern = layout.bind(0), layout.curvature_pattern

    def plain(at):
        return sum(row_log_density(part, at, ONE).sum() for part in parts)

    gradient, slope, gram = np.zeros(WIDTH), np.zeros(WIDTH), np.zeros(len(pattern.first))
    assert rows.evaluate(effects, VALUE | GRADIENT, gradient) == pytest.approx(plain(effects))
    rows.weigh(effects[None], CURVATURE, 0, slope, gram)
    np.testing.assert_allclose(slope, gradient)
    for step in 1e-3 * rng.normal(size=(3, WIDTH)):
        up, down = plain(effects + step), plain(effects - step)
        assert gradient @ step == pytest.approx((up - down) / 2, rel=1e-4)
        twice = np.where(pattern.first == pattern.second, 1, 2)
        bend = np.sum(twice * gram * step[pattern.first] * step[pattern.second])
        assert bend == pytest.approx(2 * plain(effects) - up - down, rel=1e-4)


def counts_of_each_family(rng, rows=2100):
    """The dense design is large enough to get a copy in single precision."""
    wide, counts = (
        dense(0.2 * rng.normal(size=(rows, 17))),
        Affine(1.0 * rng.integers(4, size=rows)),
    )
    ones, logit = np.ones(rows), mixed_logit(rng, rows)
    shifted = (counts, Affine(counts.offset + 2.5), Affine(-np.log(2.5) * ones))
    return [
        binomial(wide, counts.offset > 1),
        LikelihoodRows("y", Logit(), (logit,), shifted),
        LikelihoodRows("y", POISSON, (logit,), (counts, Affine(ones))),
        *likelihoods(rng)["softmax"],
    ]


@pytest.mark.bounds
def test_chunks_and_single_precision_give_the_sums_of_one_plain_pass():
    rng = np.random.default_rng(0)
    layout, effects = lay_out_rows(counts_of_each_family(rng), WIDTH), 0.3 * rng.normal(size=WIDTH)
    assert layout.parts[0].singles[0] is not None
    whole, chunks = layout.bind(0), PooledRows(LocalChunks(layout, 2, 1), layout, WIDTH)
    exact, single, slope = np.zeros((3, WIDTH))
    whole.evaluate(effects, GRADIENT, exact)
    chunks.evaluate(effects, GRADIENT | SINGLE_PRECISION, single)
    chunks.weigh(effects[None], CURVATURE, 0, slope, np.zeros(len(layout.curvature_pattern.first)))
    np.testing.assert_allclose([single, slope], [exact, exact], atol=1e-3)
    # Given ω the gradient is random, but the Gram matrix has one mean however the rows are cut.
    grams = np.zeros((2, 100, len(layout.pattern.first)))
    for key in range(100):
        whole.weigh(effects[None], key % 3, key, slope, grams[0, key])
        chunks.weigh(effects[None], key % 3, 100 + key, slope, grams[1, key])
    gaps = (grams[0] - grams[1]).sum(axis=1)
    assert abs(gaps.mean()) < 4.5 * gaps.std() / 10


def test_a_softmax_too_large_for_contrasts_keeps_each_class_s_own_curvature(monkeypatch):
    rng = np.random.default_rng(0)
    parts, effects, diagonals = likelihoods(rng)["softmax"], rng.normal(size=(1, WIDTH)), []
    for limit in (np.inf, 0):
        monkeypatch.setattr(passes, "_LARGEST_CONTRASTS", limit)
        layout = lay_out_rows(parts, WIDTH)
        (first, second), gram = layout.curvature_pattern, np.zeros(len(layout.curvature_pattern[0]))
        layout.bind(0).weigh(effects, CURVATURE, 0, np.zeros(WIDTH), gram)
        diagonals.append(np.bincount(first, gram * (first == second), WIDTH))
    np.testing.assert_allclose(*diagonals, atol=1e-12)


def test_extreme_logits_and_counts_keep_their_digits():
    logits, successes, trials = (
        np.array([-800, -40, 40, 800.0]),
        [1, 2, 1e9 - 1, 5],
        [1, 1e9, 1e9, 5],
    )
    rows = lay_out_rows([binomial(dense(logits[:, None]), successes, trials)], 1).bind(0)
    expected = -800 - 80 - 40 - 2e9 * np.exp(-40)
    assert rows.evaluate(ONE, VALUE, np.zeros(1)) == pytest.approx(expected, rel=1e-14)


def test_only_equal_rows_are_merged_even_when_their_projections_collide(monkeypatch):
    x = np.array([[1.0], [1.0], [2.0], [1.0], [1.0], [1.0]])
    groups = sparse.csr_array(np.array([[0.0], [0], [0], [1], [0], [0]]))
    design = Affine(np.array([0, 0, 0, 0, 1e-300, 0]), dense(x).dense, groups)
    monkeypatch.setattr(merging, "_project", lambda part, number: np.zeros(len(part)))
    merge = merging.merge_repeats([design], 6)
    assert merge.kept.tolist() == [0, 2, 3, 4]
    assert merge.add_up(Affine(np.arange(6.0))).offset.tolist() == [6, 2, 3, 4]


def test_repeated_single_trials_become_binomial_rows():
    x = np.tile(np.eye(3), (100, 1))
    counts = lay_out_rows([binomial(dense(x), x[:, 0])], 3).offsets
    assert counts[0, 1:, :4].tolist() == [[100, 0, 0, 0], [100, 100, 100, 0]]

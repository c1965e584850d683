"""One generated model for each production of the grammar. `benchmarks/generated.py` runs more."""

import functools
import zlib

import pytest

from tests.generated.grammar import TABLES, generate
from tests.generated.judge import AGREES, REFUSED, WARNED, judge
from tests.generated.shrinking import shrink

BATCH = [(table.name, name) for table in TABLES.values() for name in table]


def seed_of(production):
    return zlib.crc32(": ".join(production).encode())


@functools.cache
def case_of(production):
    return generate(seed_of(production), wanted=production)


@functools.cache
def verdict_on(production):
    return judge(case_of(production)).verdict


def test_the_batch_uses_every_production():
    assert set().union(*(case_of(x).productions for x in BATCH)) == set(BATCH)


@pytest.mark.parametrize("production", BATCH, ids=": ".join)
def test_a_model_is_sampled_rightly_or_not_silently(production):
    if verdict_on(production) not in (AGREES, REFUSED, WARNED):
        case, found = shrink(seed_of(production), production)
        pytest.fail(f"{found}\n\n{case.source}", pytrace=False)


def test_most_models_are_neither_refused_nor_warned_of(request):
    """The batch holds far more of the awkward features than a run of seeds does."""
    cases = [x.callspec.params for x in request.session.items if hasattr(x, "callspec")]
    chosen = [case["production"] for case in cases if "production" in case] or BATCH
    assert sum(verdict_on(x) == AGREES for x in chosen) > 2 / 3 * len(chosen)

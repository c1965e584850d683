"""A model runs its own value function, whatever the cache holds."""

import itertools
import json
import os
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pytensor.tensor as pt
import pytest
from numba.core.bytecode import FunctionIdentity

from pymc_polyagamma.core.formulas.functions import expm1
from pymc_polyagamma.graph import scalar_formulas
from pymc_polyagamma.graph.function import CompiledGraph, computes_the_same
from tests.core.records import called_back
from tests.graph.graphs import assert_right, call, frozen, function_of

# Forking spares each process the imports, and leaves it numba's counter as a new one would have it.
SENSITIVITY = """
import json, multiprocessing, pathlib, sys
import numpy as np, pymc as pm, pytensor.tensor as pt
import pytensor.link.numba.dispatch
import pymc_polyagamma

def fit(width, is_compiled):
    with pm.Model():
        z, sd = pm.Normal("z", shape=6), pm.HalfNormal("sd", width)
        if is_compiled:  # The machine factorises only small matrices.
            sd = pt.linalg.cholesky(sd**2 * np.eye(13))[1, 1]
        pm.Binomial("y", 20, logit_p=z * sd, observed=[1, 19, 3, 17, 2, 10])
        result = pymc_polyagamma.sample(2000, tune=300, chains=1, random_seed=1, progressbar=False)
    return float(result["posterior"]["sd"].mean())

def fit_all(widths):
    return [[fit(width, False), fit(width, True)] for width in widths]

def in_a_new_process(*widths):
    with multiprocessing.get_context("fork").Pool(1) as pool:
        return pool.apply(fit_all, [widths])

def cached():
    return {path: path.stat().st_mtime_ns for path in pathlib.Path(sys.argv[1]).glob("numba/*")}

alone = [in_a_new_process(width)[0] for width in (1.5, 0.3, 7.3)]
before = cached()
together = in_a_new_process(0.3, 7.3)
print(json.dumps([alone[1:], together, bool(before) and cached() == before]))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="forks")
def test_models_that_were_cached_by_different_processes_keep_their_own_code(tmp_path):
    done = subprocess.run(
        [sys.executable, "-c", SENSITIVITY, tmp_path],
        env=os.environ | {"PYTENSOR_FLAGS": f"cxx=,base_compiledir={tmp_path}"},
        capture_output=True,
        text=True,
        timeout=900,
    )
    assert done.returncode == 0, done.stderr[-3000:]
    alone, together, used_the_cache = json.loads(done.stdout.splitlines()[-1])
    np.testing.assert_allclose(alone, [[0.96, 0.96], [2.75, 2.75]], rtol=0.1)
    assert together == alone
    assert used_the_cache


def multiple(factor):
    x = pt.dscalar("x")
    return CompiledGraph(*frozen([factor * x], {x: 0.0}))


def test_wrong_code_in_the_cache_is_replaced(monkeypatch, tmp_path):
    from pytensor.link.numba import cache
    from pytensor.link.numba.dispatch import basic

    monkeypatch.setattr(cache, "NUMBA_CACHE_PATH", tmp_path)
    monkeypatch.setattr(basic, "cache_key_for_constant", lambda data: "the same for all")
    assert call(multiple(2.5).bind(), 1.0) == 2.5
    files = set(tmp_path.iterdir())
    assert call(multiple(3.5).bind(), 1.0) == 3.5
    assert set(tmp_path.iterdir()) == files
    # Numba's own files, which may hold clashing symbols, are not even looked for.
    assert {path.suffix for path in files} == {".sealed"}


def test_compiling_a_graph_neither_uses_nor_replaces_numba_s_numbering(monkeypatch, tmp_path):
    from pytensor.link.numba import cache

    monkeypatch.setattr(cache, "NUMBA_CACHE_PATH", tmp_path)
    monkeypatch.setattr(FunctionIdentity, "_unique_ids", itertools.count(1))
    assert multiple(4.5)._compile_and_check().cache_hits == 0
    assert next(FunctionIdentity._unique_ids) == 1


def test_code_that_stays_wrong_is_refused(monkeypatch):
    wrong = multiple(2.5)._compile_and_check()
    monkeypatch.setattr(CompiledGraph, "_compile", lambda self: wrong)
    function = multiple(2.501)
    for _ in range(2):
        with pytest.raises(RuntimeError, match="disagrees with their plain evaluation"):
            function.bind()


def test_an_operation_without_a_formula_is_compiled_with_its_gradient():
    x = pt.tensor("x", shape=(3,))
    values = function_of([pt.arctan(x[:2] * x[2]), x.sum()], {x: np.ones(3)})
    assert not values.is_interpreted
    assert_right(values, np.ones(3))


def test_an_interpreted_function_that_is_wrong_is_refused(monkeypatch):
    monkeypatch.setitem(scalar_formulas._FORMULAS, "Exp", expm1)
    x = pt.dscalar("x")
    with pytest.raises(RuntimeError, match="disagrees with their plain evaluation"):
        function_of([pt.exp(x)], {x: 0.0}).bind()


def agree(compiled, plain, start=(1.0, 2.0)):
    graph = SimpleNamespace(
        start=np.array(start), is_continuous=np.array([True, False]), outputs=[], input=pt.vector()
    )
    graph.flat = lambda point, size: plain(point)
    return computes_the_same(called_back(compiled, 2, len(compiled(graph.start))), graph)


@pytest.mark.parametrize(
    "wrong",
    [lambda x: x * [1.0001e-9, 1], lambda x: np.array([1e-9, 2]), lambda x: x * np.nan],
    ids=["a small value", "right only at the start", "invalid"],
)
def test_the_comparison_sees(wrong):
    assert agree(lambda x: x * [1e-9, 1], lambda x: x * [1e-9, 1])
    assert not agree(wrong, lambda x: x * [1e-9, 1])


def test_the_comparison_allows_for_an_ill_conditioned_matrix():
    squares = np.subtract.outer(*2 * [np.linspace(0, 1, 30)]) ** 2

    def factor(kernel):
        return np.linalg.cholesky(kernel + 1e-12 * np.eye(30)).ravel()

    def plain(x):
        return factor(np.exp(-squares / x[0] / 3))

    def reordered(x):
        return factor(np.exp(-squares) ** (1 / 3 / x[0]))

    assert not np.allclose(plain([1.0]), reordered([1.0]), rtol=1e-5, atol=0)
    assert agree(reordered, plain)
    assert not agree(lambda x: reordered(1.001 * x), plain)


def test_the_comparison_keeps_to_valid_points():
    def logs(x):
        assert x[0] > 0
        assert x[1] == 2
        return np.log(x)

    assert agree(np.log, logs, start=(1e-3, 2.0))
    assert agree(np.log, lambda x: x * np.nan)

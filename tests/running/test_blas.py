import platform
import threading
import tomllib
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import SimpleNamespace

import pytest
from packaging.requirements import Requirement
from threadpoolctl import threadpool_info, threadpool_limits

from pymc_polyagamma.core.chains.sampler import Chain
from pymc_polyagamma.running import threads
from pymc_polyagamma.running.threads import one_blas_thread
from tests.running import models


def blas_threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


@pytest.fixture
def elsewhere():
    """Call a function on another thread, which outlives the call."""
    with ThreadPoolExecutor(1) as pool:
        yield lambda function, *arguments: pool.submit(function, *arguments).result()


def test_overlapping_runs_leave_blas_as_it_was(elsewhere):
    with threadpool_limits(2):
        with one_blas_thread():
            elsewhere(one_blas_thread().__enter__)
        assert elsewhere(blas_threads) == {1}
        elsewhere(one_blas_thread().__exit__)
        assert blas_threads() == {2}


def test_other_threads_can_set_limits_after_a_run(elsewhere):
    before = blas_threads()
    with ThreadPoolExecutor(1) as pool:  # A limit passes to others when its thread has ended.
        limits = pool.submit(threadpool_limits, 2, "blas").result()
    with one_blas_thread():
        assert blas_threads() == {1}
    elsewhere(threadpool_limits, 3, "blas")
    assert blas_threads() == {3}
    elsewhere(limits.restore_original_limits)
    assert blas_threads() == before


class LikeMKL(threading.local):
    internal_api, num_threads = "mkl", 4

    def set_num_threads(self, count):
        self.num_threads = count


@pytest.fixture
def install(monkeypatch):
    def install(*libraries):
        found = SimpleNamespace(select=lambda user_api: SimpleNamespace(lib_controllers=libraries))
        monkeypatch.setattr(threads, "ThreadpoolController", lambda: found)
        threads._libraries.cache_clear()

    yield install
    threads._libraries.cache_clear()


def test_a_limit_for_each_thread_reaches_each_chain(install, monkeypatch):
    library, seen, run = LikeMKL(), set(), Chain.run
    install(library)
    monkeypatch.setattr(Chain, "run", lambda *job: (seen.add(library.num_threads), run(*job)))
    models.natively(models.regression(), cores=2)
    assert seen == {1}
    assert library.num_threads == 4


@pytest.mark.parametrize("differs", [None, "not forked", "not Apple", "other BLAS", "no BLAS call"])
def test_accelerate_in_a_forked_process_gets_a_warning(install, monkeypatch, differs):
    install(*[LikeMKL()] * (differs == "other BLAS"))
    monkeypatch.setattr(threads, "_IMPORTED_BY", threads._IMPORTED_BY + (differs != "not forked"))
    monkeypatch.setattr(platform, "system", lambda: "Linux" if differs == "not Apple" else "Darwin")
    monkeypatch.setattr(platform, "machine", lambda: "arm64")
    with warnings.catch_warnings(record=True, action="always") as caught:
        one_blas_thread(needed=differs != "no BLAS call")
    assert ['mp_ctx="spawn"' in str(x.message) for x in caught] == [True] * (differs is None)


def test_we_require_a_threadpoolctl_that_finds_the_blas_in_numpys_wheels():
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text("utf-8"))
    allowed = {x.name: x.specifier for x in map(Requirement, project["project"]["dependencies"])}
    assert "3.4.0" not in allowed["threadpoolctl"]

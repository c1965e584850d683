import pickle
import sys

import numba
import numpy as np
import pytest

from pymc_polyagamma.core.arrays import Matrix, Vector
from pymc_polyagamma.core.compiled import jit, machine_code
from pymc_polyagamma.core.compiled.loops import copy
from pymc_polyagamma.core.compiled.machine_code import MachineCode
from pymc_polyagamma.core.compiled.struct import Struct, interface
from pymc_polyagamma.core.compiled.vector_math import exp_negative, log1p_unit, log_positive
from pymc_polyagamma.core.variates.stream import Random


class Function(Struct):
    calls: int

    @interface
    def at(self, x: float) -> float: ...


class Exp(Function):
    def at(self, x: float) -> float:
        self.calls += 1
        return exp_negative(x)


class Log(Function):
    def at(self, x: float) -> float:
        if x < 0:
            raise ValueError("negative")
        return log1p_unit(x) if x < 1 else log_positive(x)


class Table(Struct):
    functions: tuple[Function, ...]

    def __init__(self):
        self.functions = (Exp(), Log())

    def fill(self, x: Vector, out: Matrix) -> None:
        for k in range(len(self.functions)):
            for i in range(len(x)):
                out[k, i] = self.functions[k].at(x[i])


def test_exp_and_log_are_accurate_through_each_subclass_s_method():
    x, table = np.append(np.geomspace(1e-300, 700, 20_000), np.linspace(0, 3, 3001)), Table()
    out = np.empty((2, len(x)))
    table.fill(x, out)
    np.testing.assert_allclose(
        out, [np.exp(-x), np.where(x < 1, np.log1p(x), np.log(x + (x < 1)))], 1e-15
    )
    assert table.functions[0].calls == len(x)


class Copier(Struct):
    def run(self, source: Vector, target: Vector) -> None:
        copy(source, target)


@pytest.mark.bounds
def test_an_index_out_of_range_is_caught_in_the_run_with_bounds_checks(pytestconfig):
    if pytestconfig.option.markexpr != "bounds":
        pytest.skip("only `make bounds` checks indices")
    # Each array is the start of a longer one, so a missing check does no harm.
    with pytest.raises(IndexError):
        Table().fill(np.ones(3), np.empty((2, 3))[:1])
    with pytest.raises(IndexError):
        Copier().run(np.ones(3)[:2], np.empty(3))


def test_nan_is_never_lost():
    assert np.isnan([Exp().at(np.nan), Log().at(np.nan)]).all()


def test_an_exception_passes_through_a_method_call():
    with pytest.raises(ValueError, match="negative"):
        Table().fill(-np.ones(1), np.empty((2, 1)))


@pytest.mark.parametrize("x", [np.ones(4)[::2], np.ones(2, np.float32), np.ones((2, 1))])
def test_an_array_that_compiled_code_would_misread_is_refused(x):
    with pytest.raises(TypeError, match="expected"):
        Table().fill(x, np.empty((2, 2)))


def test_addresses_are_never_pickled_and_an_interface_is_never_called():
    with pytest.raises(TypeError, match="holds addresses"):
        pickle.dumps(Exp())
    with pytest.raises(TypeError, match="no implementation"):
        Function()


def test_a_method_is_loaded_from_the_disk_as_it_was_compiled(monkeypatch, tmp_path):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    first, second = (MachineCode(Log.at.function, Log.at.signature) for _ in range(2))
    assert first.is_missing()
    first.compile()
    monkeypatch.setattr(MachineCode, "compile", None)
    at, instance = second.caller(holds_gil=False), Log()
    assert at(instance.address, 3.0) == pytest.approx(np.log(3))
    with pytest.raises(ValueError, match="negative"):
        at(instance.address, -1.0)


def test_another_process_fills_the_cache(monkeypatch, tmp_path):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    name = "pymc_polyagamma.core.variates.stream:Random.uniform"
    with machine_code._start([name]) as process:
        assert process.wait(300) == 0
    assert not MachineCode(Random.uniform.function, Random.uniform.signature).is_missing()


@pytest.mark.parametrize(("executable", "started"), [("/nowhere/python", 1), ("/an/app", 0)])
def test_compiling_goes_on_without_other_processes(monkeypatch, executable, started):
    tried, start = [], machine_code._start
    monkeypatch.setattr(machine_code, "usable_cores", lambda: 2)
    monkeypatch.setattr(machine_code, "_start", lambda names: tried.append(1) or start(names))
    monkeypatch.setattr(sys, "executable", executable)
    with machine_code.compiling_elsewhere([Random.uniform.function] * 50):
        assert len(tried) == started


def test_the_cache_follows_imports(monkeypatch):
    digest, source = jit.digest.__wrapped__, jit._source
    before = (
        digest("pymc_polyagamma.core.families.logit"),
        digest("pymc_polyagamma.core.solvers.dense"),
    )
    monkeypatch.setattr(
        jit, "_source", lambda name: source(name) + "#" * name.endswith(".vector_math")
    )
    assert digest("pymc_polyagamma.core.families.logit") != before[0]
    assert digest("pymc_polyagamma.core.solvers.dense") == before[1]


def test_the_cache_follows_a_module_that_is_imported_whole():
    imported = jit._imports("pymc_polyagamma.core.chains.recipe")
    assert "pymc_polyagamma.core.kernels.metropolis" in imported

"""Builds records by hand, so that the core is tested without PyMC."""

import ctypes

import numpy as np
from scipy import sparse

from pymc_polyagamma.core.chains.sampler import Sampler
from pymc_polyagamma.core.families.logit import Logit
from pymc_polyagamma.core.families.softmax import Softmax
from pymc_polyagamma.core.formulas.derivatives import gradient
from pymc_polyagamma.core.formulas.expressions import constant, join, variable
from pymc_polyagamma.core.formulas.program import ForeignFunction, Program, ProgramFunction
from pymc_polyagamma.core.record import (
    Affine,
    Effects,
    GaussianRows,
    LikelihoodRows,
    Problem,
    System,
    Values,
)
from pymc_polyagamma.core.state import Variable

NO_SCALES = np.zeros(0, dtype=np.int64)


class PythonFunction:
    """A value function that compiled code calls back. It has no gradient."""

    cost = 1000.0

    def __init__(self, function, inputs):
        self.function, self.inputs = function, inputs
        self.size = len(function(np.zeros(inputs)))

    def __call__(self, inputs):
        with np.errstate(all="ignore"):
            return np.asarray(self.function(inputs), dtype=float)

    def bind(self):
        return called_back(self, self.inputs, self.size)


def called_back(function, inputs, outputs):
    def fill(source, target):
        bound.outputs[:] = function(bound.inputs)
        return int(not np.isfinite(bound.outputs).all())

    pointer = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_void_p, ctypes.c_void_p)(fill)
    bound = ForeignFunction(ctypes.cast(pointer, ctypes.c_void_p).value, inputs, outputs, pointer)
    return bound


class FormulaFunction:
    """A value function with a gradient. `function` maps θ's expression to a list of parts."""

    def __init__(self, function, inputs):
        theta = variable("theta", inputs)
        values = join([constant(part) for part in function(theta)])
        weights = variable("weights", values.size)
        self.size, self.program = values.size, Program([theta], [{0: values}])
        self.gradient = Program([theta, weights], [{0: gradient([(values, weights)], [theta])[0]}])
        self.cost = self.program.costs[0]

    def __call__(self, inputs):
        function = self.bind()
        function.inputs[:] = inputs
        function.run()
        return function.outputs

    def bind(self):
        return ProgramFunction(self.program)

    def bind_gradient(self):
        return ProgramFunction(self.gradient)


def values_of(function, inputs, log_terms=1, kind=PythonFunction):
    wrapped = kind(function, len(inputs))
    return Values(wrapped.size, np.asarray(inputs), log_terms, wrapped)


def effects_of(effect, coefficient, value):
    effect, coefficient, value = (
        np.array(a) for a in np.broadcast_arrays(effect, coefficient, value)
    )
    return Effects(effect.max() + 1, effect, coefficient, value, np.ones(len(effect)))


def identity(size):
    return effects_of(np.arange(size), np.arange(size), 0)


def dense(matrix, first=0, offset=0.0):
    columns = first + np.arange(matrix.shape[1])
    return Affine(np.zeros(len(matrix)) + offset, ((columns, matrix),))


def indicators(columns, width):
    """Return a sparse matrix with a one in each row at each of that row's `columns`."""
    columns = np.column_stack(columns)
    rows = np.repeat(np.arange(len(columns)), columns.shape[1])
    return sparse.csr_array((np.ones(len(rows)), (rows, columns.ravel())), (len(columns), width))


def normal(effects, mean=0.0, sd=1.0, value=0):
    zeros = np.zeros(len(effects))
    residual = Affine(zeros - mean, sparse=indicators([effects], max(effects) + 1))
    return GaussianRows("prior", residual, zeros + np.power(sd, -2.0), zeros.astype(int) + value)


def binomial(logit, successes=0.0, trials=1.0):
    zeros = np.zeros(len(logit))
    return LikelihoodRows(
        "y", Logit(), (logit,), (Affine(zeros + successes), Affine(zeros + trials))
    )


def multinomial_rows(logits, counts):
    givens = tuple(Affine(1.0 * each) for each in (*counts, np.sum(counts, axis=0)))
    return LikelihoodRows("y", Softmax(len(logits)), logits, givens)


def problem_of(sizes, *systems):
    starts = np.cumsum([0, *sizes.values()]).tolist()
    variables = [
        Variable(name, (size,), "float64", start, True)
        for (name, size), start in zip(sizes.items(), starts, strict=False)
    ]
    return Problem(tuple(variables), systems)


def regression(x, successes, trials=1.0, mean=0.0, sd=1.0, offset=0.0):
    size = x.shape[1]
    rows, prior = (
        binomial(dense(x, offset=offset), successes, trials),
        normal(range(size), mean, sd),
    )
    system = System(slice(0, size), identity(size), (rows,), (prior,), None, NO_SCALES)
    return problem_of({"beta": size}, system)


def start_chain(problem, seed=0, threads=1, **options):
    sampler, state = Sampler(problem, **options), np.zeros(problem.size)
    sampler.prepare(state)
    jitter = np.ones(problem.size, dtype=bool)
    return sampler, sampler.chain(state, np.random.default_rng(seed), jitter, threads)


def run(chain, count):
    draws = np.empty((count, chain.problem.size))
    chain.run(draws, np.empty((count, len(chain.stat_names))))
    return draws


def tune(chain):
    while chain.tuning_left:
        run(chain, chain.tuning_left)
    chain.stop_tuning()
    return chain


def step_named(chain, name):
    [step] = (step for step in chain.transition.steps if step.name == name)
    return step


def draw(problem, count, **options):
    return run(tune(start_chain(problem, **options)[1]), count)


def batch_error(series, batches=40):
    """Return the standard error of the mean of each column of a correlated series."""
    means = (
        series[: len(series) // batches * batches].reshape(batches, -1, *series.shape[1:]).mean(1)
    )
    return means.std(0, ddof=1) / np.sqrt(batches)

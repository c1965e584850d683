"""Makes value functions of any tensors, and checks them against the plain evaluation."""

import numpy as np

from pymc_polyagamma.graph.dependence import Dependence
from pymc_polyagamma.graph.evaluate import evaluate
from pymc_polyagamma.graph.frozen import FrozenGraph
from pymc_polyagamma.graph.function import GraphValues
from pymc_polyagamma.graph.traversal import lowered


def frozen(outputs, point):
    """Return the graph, and the outputs' sizes. `point` has a valid value for each input."""
    dependence = Dependence(list(point))
    dependence.point.update({x: np.asarray(value, x.dtype) for x, value in point.items()})
    outputs = lowered([x.ravel() for x in outputs])
    sizes = [x.size for x in evaluate(outputs, dependence.point)]
    return FrozenGraph(outputs, list(point), dependence), sizes


def function_of(outputs, point, differentiable=True):
    return GraphValues(*frozen(outputs, point), differentiable)


def call(function, *inputs):
    function.inputs[:] = np.hstack(inputs)
    assert function.run()
    return function.outputs.copy()


def assert_right(values, start):
    """Compare the values with NumPy's, and the gradient with their differences."""
    rng, function, gradient = np.random.default_rng(0), values.bind(), values.bind_gradient()
    for point in start + rng.uniform(-0.4, 0.4, (3, len(start))):
        expected = values(point)
        np.testing.assert_allclose(call(function, point), expected, rtol=1e-9, atol=1e-12)
        weights, step = rng.normal(size=len(expected)), 1e-6 * rng.normal(size=len(point))
        change = weights @ (values(point + step) - values(point - step)) / 2
        slopes = call(gradient, point, weights)[-len(point) :]
        assert abs(slopes @ step - change) <= 1e-6 * abs(slopes) @ abs(step) + 1e-14

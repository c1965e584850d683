"""Walk and copy PyTensor graphs without recursion, so that no model is too deep."""

from collections.abc import Callable, Container, Iterable, Iterator, Sequence
from typing import Any

from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.scalar import Mul
from pytensor.tensor import broadcast_arrays, logsumexp, stack, switch
from pytensor.tensor.math import Sum, dot
from pytensor.tensor.random.op import RNGConsumerOp

from pymc_polyagamma.core.formulas import expressions


def inputs_of(variable: Variable) -> Sequence[Variable]:
    return variable.owner.inputs if variable.owner else ()


def op_of(variable: Variable) -> Any:
    return variable.owner.op if variable.owner else None


def scalar_op_of(variable: Variable) -> Any:
    """Return the operation that `variable` applies to each element, if there is one."""
    op = op_of(variable)
    return op.scalar_op if type(op).__name__ == "Elemwise" else None


def core_op_of(variable: Variable) -> Any:
    """Return the operation behind `variable`, without the wrapper that batches it."""
    op = op_of(variable)
    return getattr(op, "core_op", op)


def op_name(variable: Variable) -> str:
    """Name the class of the operation behind `variable`, or of the one on each of its elements."""
    op = op_of(variable)
    return type(op.scalar_op if type(op).__name__ == "Elemwise" else op).__name__


def matrix_solver(op: Any) -> Any:
    """Return a linear solver like `op` whose right side is a matrix."""
    return type(op)(**op._props_dict() | {"b_ndim": 2})


def postorder(
    outputs: Iterable[Variable],
    operands: Callable[[Variable], Iterable[Variable]] = inputs_of,
    known: Container[Variable] = (),
) -> Iterator[Variable]:
    """Yield each variable that is not yet `known` once, after its operands."""
    return expressions.postorder(outputs, operands, known)


def copy_node(node: Apply, inputs: Sequence[Variable]) -> list[Variable]:
    """Apply a node's operation to other inputs. Its outputs keep their types, names and tags."""
    return list(Apply(node.op, inputs, [output.clone() for output in node.outputs]).outputs)


def rebuild(
    outputs: Sequence[Variable],
    copies: dict[Variable, Variable],
    copy: Callable[[Apply, Sequence[Variable]], list[Variable]] = copy_node,
) -> list[Variable]:
    """Copy a graph, making the replacements in `copies`, to which every new copy is added."""
    for variable in postorder(outputs, known=copies):
        node = variable.owner
        if node is None:
            copies[variable] = variable
        elif variable not in copies:
            results = copy(node, [copies[x] for x in node.inputs])
            for old, new in zip(node.outputs, results, strict=True):
                copies.setdefault(old, new)
    return [copies[output] for output in outputs]


def _copy_inlined(node: Apply, inputs: Sequence[Variable]) -> list[Variable]:
    is_random = isinstance(node.op, RNGConsumerOp) or hasattr(node.op, "ndim_supp")
    name = type(node.op).__name__
    if name == "LogAddExp":
        return [logsumexp(stack(broadcast_arrays(*inputs), axis=-1), axis=-1)]
    if name == "IfElse" and len(inputs) == 3 and None not in node.outputs[0].type.shape:
        return [switch(*inputs)]
    if isinstance(node.op, OpFromGraph) and not is_random and name not in ("Softmax", "LogSumExp"):
        arguments = dict(zip(node.op.inner_inputs, inputs, strict=True))
        return rebuild(node.op.inner_outputs, arguments, _copy_inlined)
    if isinstance(node.op, Sum) and (product := _as_dot(inputs[0], node.op.axis)) is not None:
        return [product.astype(node.outputs[0].type.dtype)]
    return copy_node(node, inputs)


def _as_dot(terms: Variable, axes: Sequence[int] | None) -> Variable | None:
    """Write ``(X * b).sum(axis)`` as a product, which needs no array of the size of X."""
    is_product = isinstance(scalar_op_of(terms), Mul) and len(terms.owner.inputs) == 2
    if not is_product or terms.type.ndim != 2 or len(axes or ()) != 1 or terms.dtype[0] != "f":
        return None
    [axis] = axes or ()
    for matrix, vector in (terms.owner.inputs, terms.owner.inputs[::-1]):
        if not any(matrix.broadcastable) and vector.broadcastable == (axis == 1, axis == 0):
            return dot(matrix if axis else matrix.T, vector.squeeze(1 - axis))
    return None


def inlined(output: Variable, kept: Sequence[Variable], point: Variable) -> Variable:
    """Open the composite operations of a graph, above some tensors that are left as they are."""
    below = {x: x for x in postorder([*kept, point])}
    return rebuild([output], below, _copy_inlined)[0]


def has_named_dims(variable: Variable) -> bool:
    return hasattr(variable.type, "dims")


def with_dims_of(rv: Variable, tensor: Variable) -> Variable:
    if not has_named_dims(rv):
        return tensor
    from pytensor.xtensor import as_xtensor  # Importing it warns that it is experimental.

    return as_xtensor(tensor, dims=rv.type.dims)


def lowered(outputs: Sequence[Variable]) -> list[Variable]:
    """Copy a graph into plain tensor operations: no named dims, and no `einsum` or the like."""
    if any(map(has_named_dims, postorder(outputs))):
        copies = [x.values if has_named_dims(x) else x for x in rebuild(outputs, {})]
        graph = FunctionGraph(outputs=copies, clone=False)
        outputs = rewrite_graph(graph, include=("lower_xtensor",)).outputs
    return rebuild(outputs, {}, _copy_inlined)

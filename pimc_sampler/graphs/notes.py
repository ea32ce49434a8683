"""What a model knows of a variable, as a node of its graph.

`clone_model` and `pm.do` rebuild a model's variables, and drop whatever was attached to them. They
keep the graph.
"""

from typing import Any, TypeVar

import pytensor.tensor as pt
from pytensor.compile import optdb
from pytensor.compile.ops import ViewOp
from pytensor.graph.basic import Apply
from pytensor.graph.rewriting.basic import GraphRewriter

from pimc_sampler._pymc_compat import DifferentiableOp, vectorises

_Kind = TypeVar("_Kind")


class Note(DifferentiableOp):
    """Passes its input on. It is taken out before a graph is compiled."""

    view_map = {0: [0]}

    def __init__(self, content: Any) -> None:
        self.content = content

    def make_node(self, value: Any) -> Apply:
        value = pt.as_tensor(value)
        return Apply(self, [value], [value.type()])

    def perform(self, node: Apply, inputs: Any, outputs: Any) -> None:
        outputs[0][0] = inputs[0]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> Any:
        return cotangents

    def infer_shape(self, *context: Any) -> Any:
        return context[-1]

    def do_constant_folding(self, fgraph: Any, node: Apply) -> bool:
        return False


@vectorises(Note)
def _batched(op: Note, node: Apply, value: pt.TensorVariable) -> Apply:
    return op.make_node(value)


class _WithoutNotes(GraphRewriter):
    def apply(self, fgraph: Any) -> None:
        for node in fgraph.toposort():
            if isinstance(node.op, Note):
                fgraph.replace(node.outputs[0], node.inputs[0], reason="without_notes")


# Before all else, so that the compiled graph is what it would have been without them.
optdb.register(
    "without_notes", _WithoutNotes(), "fast_run", "fast_compile", "minimum_compile", position=-1
)


def noted(value: Any, *contents: Any) -> pt.TensorVariable:
    for content in contents:
        value = Note(content)(value)
    return value


def note_on(variable: pt.TensorVariable, kind: type[_Kind]) -> _Kind | None:
    """Find the note of that kind, on the variable or on the unnamed value of which it is a view."""
    while (node := variable.owner) is not None:
        if isinstance(node.op, Note):
            if isinstance(node.op.content, kind):
                return node.op.content
        elif not isinstance(node.op, ViewOp):
            return None
        (variable,) = node.inputs
        if variable.name is not None:
            return None
    return None

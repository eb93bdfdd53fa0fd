"""A traced network, with all that does not depend on its input worked out in advance."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, fx, nn
from torch.export import ExportedProgram
from torch.export.graph_signature import InputKind

Call = Callable[[Callable[..., Any], tuple[Any, ...], dict[str, Any]], Any]


class Replay(nn.Module):
    """Runs the steps that lead from the input to the outputs, each as ``call(op, args, kwargs)``.

    The dictionary, its norm and the learned factors become constants. So they cost nothing in a
    call, and may use operations that the target lacks.
    """

    def __init__(self, program: ExportedProgram, call: Call | None = None) -> None:
        super().__init__()
        self.call: Call = call or (lambda operation, args, kwargs: operation(*args, **kwargs))
        held = {**program.state_dict, **program.constants}
        specs = {spec.arg.name: spec for spec in program.graph_signature.input_specs}
        self.known: dict[fx.Node, Any] = {}
        self.steps: list[fx.Node] = []
        for node in _needed(program.graph):
            if node.op == "output":
                self.output = node
            elif node.op == "placeholder" and specs[node.name].kind == InputKind.USER_INPUT:
                self.input = node
            elif node.op == "placeholder":
                self.known[node] = held[specs[node.name].target].detach()
            elif node.op != "call_function":
                raise NotImplementedError("it has a loop or a branch within its graph")
            elif all(source in self.known for source in node.all_input_nodes):
                args, kwargs = fx.node.map_arg((node.args, node.kwargs), self.known.__getitem__)
                self.known[node] = node.target(*args, **kwargs)
            else:
                self.steps.append(node)
        used = {source for node in (*self.steps, self.output) for source in node.all_input_nodes}
        self.known = {node: _compact(value) for node, value in self.known.items() if node in used}

    def forward(self, data: Tensor) -> tuple[Tensor, ...]:
        values = {**self.known, self.input: data}
        for node in self.steps:
            args, kwargs = fx.node.map_arg((node.args, node.kwargs), values.__getitem__)
            values[node] = self.call(node.target, args, kwargs)  # type: ignore[arg-type]
        return tuple(fx.node.map_arg(self.output.args[0], values.__getitem__))


def _needed(graph: fx.Graph) -> list[Any]:
    """Return the nodes that the outputs depend on, in order. Assertions are not among them."""
    nodes = list(graph.nodes)
    needed = {nodes[-1]}
    for node in reversed(nodes):
        if node in needed:
            needed.update(node.all_input_nodes)
    return [node for node in nodes if node in needed]


def _compact(value: Any) -> Any:
    """Return a tensor in memory of its own, without a pending conjugation."""
    if not isinstance(value, Tensor):
        return value
    return value.resolve_conj().resolve_neg().clone(memory_format=torch.contiguous_format)

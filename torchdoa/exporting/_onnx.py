"""A traced network as an ONNX file that onnxruntime runs."""

import logging
import operator
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import onnxruntime
import torch
from onnxscript import optimizer
from torch import Tensor
from torch.utils._pytree import tree_map_only

from torchdoa.exporting import _onnx_linalg as linalg
from torchdoa.exporting._real_arithmetic import Pair, call_on_parts, cosine, is_complex
from torchdoa.exporting._replay import Replay

_OPSET = 18
# onnxruntime has these in single precision only.
_IN_SINGLE = ("acos", "asin", "atan", "atan2", "cosh", "erf", "sinh", "tan")


class _NeverEmpty(Replay):
    """Adds a silent sample and drops its result, since an empty batch crashes onnxruntime."""

    def __init__(self, program: Any) -> None:
        super().__init__(program, _call)
        # The exporter of torch 2.10 writes a complex constant with the wrong shape.
        for node, value in self.known.items():
            if isinstance(value, Tensor) and value.is_complex():
                self.known[node] = Pair(value.real.clone(), value.imag.clone())

    def forward(self, data: Tensor) -> tuple[Tensor, ...]:
        padded = torch.cat([data, data.new_zeros(1, *data.shape[1:])])
        return tuple(result[:-1] for result in super().forward(padded))


def write(program: Any, example: Tensor, names: list[str], path: Path) -> None:
    try:
        with _quiet("torch.onnx"), _quiet("onnx_ir"):
            translated: Any = torch.onnx.export(
                _NeverEmpty(program).eval(),
                (example,),
                input_names=["data"],
                output_names=names,
                dynamic_shapes=({0: torch.export.Dim("batch")},),
                opset_version=_OPSET,
                custom_translation_table=linalg.TRANSLATIONS,
                dynamo=True,
                # Its rewriting takes a small constant for zero, and ours guard divisions.
                optimize=False,
                verbose=False,
            )
            optimizer.fold_constants(translated.model)
            optimizer.remove_unused_nodes(translated.model)
    except torch.onnx.OnnxExporterError as error:
        cause: BaseException = error
        while cause.__cause__ is not None:
            cause = cause.__cause__
        raise RuntimeError(str(cause)) from error
    for node in translated.model.graph.all_nodes():
        # They would publish the folders of this machine.
        node.metadata_props.clear()
    content = translated.model_proto.SerializeToString()
    try:
        onnxruntime.InferenceSession(content, providers=["CPUExecutionProvider"])
    except Exception as error:  # Its errors have no other common base.
        raise RuntimeError(f"onnxruntime cannot run it ({error})") from error
    path.write_bytes(content)


@contextmanager
def _quiet(name: str) -> Iterator[None]:
    """Hold back an exporter's notes on its own insides and on packages that are not installed."""
    logger = logging.getLogger(name)
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        yield
    finally:
        logger.setLevel(level)


def _call(operation: Callable[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    """Apply an operation by means of those that ONNX has."""
    name = operation.__name__.partition(".")[0]
    if operation is operator.getitem:
        if args[1] >= len(args[0]):
            raise NotImplementedError("ONNX gives only the first result of a factorisation")
        return args[0][args[1]]
    if is_complex(args, kwargs):
        return call_on_parts(name, operation, args, kwargs)
    if name in _IN_SINGLE and args[0].dtype == torch.float64:
        return operation(*tree_map_only(Tensor, Tensor.float, args), **kwargs).double()
    if name == "where" and args[1].dtype == args[2].dtype == torch.bool:
        return (args[0] & args[1]) | (~args[0] & args[2])
    if name in _SUBSTITUTES:
        return _SUBSTITUTES[name](*args, **kwargs)
    return operation(*args, **kwargs)


def _sorted(values: Tensor, dim: int = -1, descending: bool = False, stable: bool = False) -> Any:
    # ONNX's TopK is stable by definition.
    return values.topk(values.shape[dim], dim, largest=descending)


def _put(values: Tensor, indices: Any, entries: Tensor, accumulate: bool = False) -> Tensor:
    if accumulate and values.dtype == torch.bool:
        return _put(values.int(), indices, entries.int(), accumulate) > 0
    return torch.ops.aten.index_put(values, indices, entries, accumulate)


_SUBSTITUTES: dict[str, Callable[..., Any]] = {
    "complex": lambda real, imag: Pair(*torch.broadcast_tensors(real, imag)),
    "view_as_complex": lambda parts: Pair(parts[..., 0], parts[..., 1]),
    "polar": lambda size, phase: Pair(size * cosine(phase), size * phase.sin()),
    "cos": cosine,
    "_neg_view": torch.neg,
    "view": torch.reshape,
    "sort": _sorted,
    "hypot": lambda x, y: (x * x + y * y).sqrt(),
    "index_put": _put,
    "empty_permuted": lambda size, _, **kwargs: torch.zeros(size, **kwargs),
    "_linalg_solve_ex": lambda matrix, targets, **_: [linalg.solve(matrix, targets)],
    "linalg_inv_ex": lambda matrix, **_: [linalg.solve(matrix, linalg.identity_like(matrix))],
}

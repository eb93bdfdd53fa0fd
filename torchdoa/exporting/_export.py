"""Networks as files that run without this library."""

import copy
import inspect
import warnings
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from torchdoa.arrays import Array
from torchdoa.checks import integer
from torchdoa.dictionaries import Dictionary
from torchdoa.estimates import Estimate, Estimator
from torchdoa.exporting._replay import Replay
from torchdoa.io import PathLike, atomic_path
from torchdoa.solvers import SBLNet
from torchdoa.unrolling import Solver
from torchdoa.wideband import CSSM, SRPPHAT, Wideband

# Every iteration becomes some dozen nodes of the graph, and this many take minutes to write.
MAX_UNROLLED = 1000
_OUTPUTS = ("angles", "spectrum", "elevations", "ranges")
_OF_A_POSTERIOR = (
    "count",
    "powers",
    "standard_errors",
    "probabilities",
    "reliable",
    "elevation_errors",
)


def export(
    solver: nn.Module, path: PathLike, *, snapshots: int, num_sources: int | None = None
) -> None:
    """Write a network of fixed depth as ``.pt2``, for ``torch.export.load``, or as ``.onnx``.

    The input ``data`` is float32 ``(B, M, L, 2)`` with any B: the real and the imaginary part.
    The outputs are ``angles`` ``(B, K)`` and ``spectrum`` ``(B, N)``, and then ``elevations`` and
    ``ranges`` if the grid has them. An ``SBLNet`` adds ``count``, ``powers``, ``standard_errors``,
    ``probabilities`` and ``reliable``, and ``elevation_errors`` if it has them. The file neither
    checks its input nor looks for dead sensors.

    Args:
        solver: a solver on a grid that is learnable or has ``tol=0``, or a module of your own
            that holds a dictionary or an array, and returns an estimate or angles.
        snapshots: L.
        num_sources: K. A sample with fewer peaks is filled up with NaN. An ``SBLNet`` counts
            them if this is None, and K is then the most that it can report.
    """
    if not isinstance(solver, nn.Module):
        raise ValueError(f"export takes a solver and then a path, not a {type(solver).__name__}")
    if (suffix := Path(path).suffix.lower()) not in (".pt2", ".onnx"):
        raise ValueError(f"cannot tell the format of {path}: end its name in .pt2 or .onnx")
    for part in solver.modules():
        if isinstance(part, Estimator | Wideband | SRPPHAT | CSSM):
            _check_exportable(part)
    if num_sources is None and not any(isinstance(part, SBLNet) for part in solver.modules()):
        raise ValueError(f"a {type(solver).__name__} cannot count in a graph: give num_sources")
    if isinstance(solver, Estimator):
        solver.check_count(num_sources)
    network = _Deployed(
        solver, None if num_sources is None else integer(num_sources, "num_sources")
    )
    shape = 2, _sensors(solver), integer(snapshots, "snapshots"), 2
    example = torch.randn(shape, generator=torch.Generator().manual_seed(0), dtype=torch.float32)
    write = _onnx_writer() if suffix == ".onnx" else _write_pt2
    with torch.no_grad(), warnings.catch_warnings(), atomic_path(path) as temporary:
        # These are the exporters' notes on their own insides.
        warnings.simplefilter("ignore", FutureWarning)
        warnings.simplefilter("ignore", DeprecationWarning)
        names = list(network.outputs(example))
        try:
            write(_traced(network, example).run_decompositions(), example, names, temporary)
        except (RuntimeError, NotImplementedError) as error:
            cause = str(error).strip().partition("\n")[0].rstrip(".")
            raise ValueError(
                f"cannot write this {type(solver).__name__} as {suffix}: {cause}. A network must "
                "not branch on values or call len() on a batch"
                + ", and .pt2 has more operations than ONNX"
                * (suffix == ".onnx")
            ) from error


class _Deployed(nn.Module):
    """A frozen copy of a network on the CPU, with real tensors on both sides."""

    def __init__(self, network: nn.Module, num_sources: int | None) -> None:
        super().__init__()
        # A tensor that was computed from others cannot be copied with its graph.
        frozen = {id(t): t.detach().clone() for t in network.buffers()}
        self.network = copy.deepcopy(network, frozen).cpu().eval().requires_grad_(False)
        for part in self.network.modules():
            if isinstance(part, Solver):
                part.backend = "torch"
        counts = "num_sources" in inspect.signature(network.forward).parameters
        self.settings = {"num_sources": num_sources} if counts else {}

    def outputs(self, data: Tensor) -> dict[str, Tensor]:
        found = self.network(torch.complex(data[..., 0], data[..., 1]), **self.settings)
        if not isinstance(found, Estimate | Tensor):
            raise ValueError(f"a network returns an Estimate or angles, not {type(found).__name__}")
        if isinstance(found, Tensor):
            return {"angles": found}
        names = _OUTPUTS if found.probabilities is None else _OUTPUTS + _OF_A_POSTERIOR
        return {name: t for name in names if (t := getattr(found, name)) is not None}

    def forward(self, data: Tensor) -> tuple[Tensor, ...]:
        return tuple(self.outputs(data).values())


def _check_exportable(solver: nn.Module) -> None:
    name = type(solver).__name__
    if not isinstance(solver, Solver) or not solver.exports or type(solver).update is Solver.update:
        raise ValueError(
            f"{name} cannot be exported, since its steps depend on the data: export a network of "
            "fixed depth, such as FISTA, LISTA or SBL, or keep this one with td.save"
        )
    if not solver.has_fixed_depth:
        raise ValueError(
            f"this {name} stops on a tolerance, but only a fixed depth can be exported: give "
            "tol=0 and the number of iterations"
        )
    inner = getattr(solver, "inner_iterations", None)
    if (depth := solver.iterations * (inner or 1)) > MAX_UNROLLED:
        raise ValueError(
            f"this {name} would be exported as {depth:,} steps, past the limit of "
            f"{MAX_UNROLLED:,}: give fewer iterations" + " or inner_iterations" * bool(inner)
        )


def _sensors(network: nn.Module) -> int:
    for part in network.modules():
        if isinstance(part, Dictionary | Array):
            return part.sensors
    raise ValueError(
        f"cannot tell how many sensors this {type(network).__name__} takes: keep its array as an "
        "attribute"
    )


def _traced(module: nn.Module, example: Tensor) -> Any:
    batch = {0: torch.export.Dim("batch")}
    return torch.export.export(module, (example,), dynamic_shapes=(batch,), strict=False)


def _write_pt2(program: Any, example: Tensor, names: list[str], path: Path) -> None:
    folded = _traced(Replay(program), example)
    for node in folded.graph.nodes:
        # They would publish the folders of this machine.
        node.meta.pop("stack_trace", None)
    with path.open("wb") as file:
        torch.export.save(folded, file)


def _onnx_writer() -> Any:
    try:
        from torchdoa.exporting._onnx import write
    except ModuleNotFoundError as error:
        raise ImportError(
            f"writing ONNX needs {error.name}: pip install 'torchdoa[onnx]', or write .pt2"
        ) from error
    return write

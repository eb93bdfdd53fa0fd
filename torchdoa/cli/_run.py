"""Estimate a recording span by span, and send the results where they are wanted."""

import math
import sys
import warnings
from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack

import torch
from torch import nn

from torchdoa.arrays import Array
from torchdoa.cli._estimates import estimates
from torchdoa.cli._model import heading, prepare
from torchdoa.cli._options import Options
from torchdoa.cli._records import records
from torchdoa.cli._results import Writer, csv_writer, json_writer, print_table
from torchdoa.estimates import Estimate
from torchdoa.io import atomic_path
from torchdoa.robust import causes


@torch.no_grad()
def run(options: Options) -> None:
    with ExitStack() as stack:
        # Opened first, so that a place that cannot be written is refused before the work.
        output, plot = (
            path and stack.enter_context(atomic_path(path))
            for path in (options.output, options.plot)
        )
        estimator, source = prepare(options)
        is_series = options.block is not None or math.prod(source.batch_shape) > 1
        facing = heading(options, source)
        writers = _terminal(options, is_series)
        if output:
            if is_series and output.suffix.lower() == ".json":
                raise ValueError("there is one JSON object for each result: name a .jsonl file")
            file = stack.enter_context(output.open("w", encoding="utf-8", newline=""))
            writers.append((csv_writer if output.suffix.lower() == ".csv" else json_writer)(file))
        if plot:
            from torchdoa.cli._figure import Track, save_spectrum

            track = Track()
            writers.append(track.add)

        # A bar between results on the same screen would tear them up.
        busy_screen = sys.stdout.isatty() and is_series and (options.json or not output)
        if source.is_long and sys.stderr.isatty() and not busy_screen:
            source.report = _progress_bar(stack, source.snapshots)
        doubts: Counter[int] = Counter()
        # The library warns of each batch. One line for each cause follows the last.
        warnings.filterwarnings("ignore", ".* not reliable, because")
        for estimate, labels in estimates(estimator, source, options):
            if plot and not is_series and not estimate.grid.numel():
                raise ValueError(
                    "the saved network gives no spectrum: plot its angles with --block"
                )
            _warn_of_shortfalls(estimate, options, is_series)
            doubts.update(() if estimate.doubts is None else estimate.doubts.tolist())
            unit = {} if estimate.ranges is None else {"range_unit": _length_unit(estimator)}
            for record in records(estimate, labels, source.channels, facing):
                for write in writers:
                    write(record | unit)
        _warn_of_doubts(doubts)
        if plot and is_series:
            track.save(plot)
        elif plot:
            save_spectrum(
                estimate, plot, polar=options.polar, is_wideband=source.is_wideband, heading=facing
            )


def _terminal(options: Options, is_series: bool) -> list[Writer]:
    if options.json:
        return [json_writer(sys.stdout)]
    if not is_series:
        return [print_table]
    return [] if options.output else [csv_writer(sys.stdout)]


def _progress_bar(stack: ExitStack, total: int) -> Callable[[int], None]:
    """Return a function of the snapshots read. The bar goes away when that reaches ``total``."""
    from rich.console import Console
    from rich.progress import Progress

    bar = Progress(console=Console(stderr=True), transient=True, redirect_stdout=False)
    task = stack.enter_context(bar).add_task("Estimating", total=total)
    return lambda done: bar.update(task, completed=done) if done < total else bar.stop()


def _length_unit(estimator: nn.Module) -> str:
    arrays = (part for part in estimator.modules() if isinstance(part, Array))
    return "wavelengths" if all(array.wavelength == 1 for array in arrays) else "m"


def _warn_of_doubts(doubts: Counter[int]) -> None:
    """Name each cause once, from the number of estimates with each combination of doubts."""
    counts: Counter[str] = Counter()
    for bits, count in doubts.items():
        counts.update(dict.fromkeys(causes(bits).values(), count))
    for cause, count in counts.most_common():
        share = f"{count} of {doubts.total()} estimates {'is' if count == 1 else 'are'}"
        subject = "the estimate is" if doubts.total() == 1 else share
        warnings.warn(f"{subject} not reliable: {cause.replace(': ', '; ')}", stacklevel=2)


def _warn_of_shortfalls(estimate: Estimate, options: Options, is_series: bool) -> None:
    # A saved network and the pretrained one have a fixed depth, and are not meant to converge.
    is_network = options.is_saved or estimate.probabilities is not None
    if estimate.converged is not None and not (is_network or estimate.converged.all()):
        warnings.warn("the solver stopped before it converged: raise --iterations", stacklevel=2)
    wanted = options.sources
    if wanted and not is_series and estimate.count < wanted:
        warnings.warn(f"found {int(estimate.count)} of the {wanted} sources", stacklevel=2)

"""Estimate a recording span by span, and send the results where they are wanted."""

import math
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from datetime import timedelta

import torch

from torchdoa.cli._model import heading, is_saved, prepare
from torchdoa.cli._options import Options
from torchdoa.cli._results import Record, Writer, csv_writer, json_writer, print_table, records
from torchdoa.cli._source import Source, Span
from torchdoa.estimates import Estimate, Estimator
from torchdoa.io import atomic_path
from torchdoa.wideband import Wideband

# A batch of estimates holds about this many values of its spectra.
_SPECTRUM_VALUES = 2**19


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
        for estimate, labels in _estimates(estimator, source, options.sources):
            _warn_of_shortfalls(estimate, options, is_series)
            for record in records(estimate, labels, facing):
                for write in writers:
                    write(record)
        if plot and is_series:
            track.save(plot)
        elif plot:
            save_spectrum(
                estimate, plot, polar=options.polar, votes=source.is_wideband, heading=facing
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


def _estimates(
    estimator: Estimator | Wideband, source: Source, sources: int | None
) -> Iterator[tuple[Estimate, Iterator[Record]]]:
    """Yield the estimates of flat batches, each with an iterator that stands at its labels."""
    grid = estimator.points if isinstance(estimator, Wideband) else estimator.dictionary.points
    most = max(1, _SPECTRUM_VALUES // len(grid))
    for span in source.spans(most):
        labels = _labels(source, span)
        if not isinstance(estimator, Wideband):
            for data in source.narrowband(span, most):
                yield estimator(data, sources), labels
        elif span.length < estimator.frame <= min(source.block or 0, source.snapshots):
            is_last = span.start + span.length == source.snapshots
            which = (
                f"the last {span.length} samples"
                if is_last
                else f"{span.length} samples before a gap"
            )
            message = f"{which} are less than a frame, and were left out"
            warnings.warn(message, stacklevel=2)
        else:
            yield estimator.locate(source.pieces(span, estimator.segment), sources), labels


def _labels(source: Source, span: Span) -> Iterator[Record]:
    for start in range(span.start, span.start + span.blocks * span.length, span.length):
        label: Record = {}
        if source.block is not None:
            label = {"start": start, "snapshots": span.length}
            if source.sample_rate:
                label["time"] = source.seconds(start)
            if first := source.recording.start_time:
                moment = first + timedelta(seconds=label["time"])
                label["utc"] = moment.strftime("%Y-%m-%dT%H:%M:%S.%fZ")
        for index in range(math.prod(source.batch_shape)):
            yield {**label, "index": index} if source.batch_shape else label


def _warn_of_shortfalls(estimate: Estimate, options: Options, is_series: bool) -> None:
    # A saved network has a fixed depth, and is not meant to converge.
    if estimate.converged is not None and not (is_saved(options) or estimate.converged.all()):
        warnings.warn("the solver stopped before it converged: raise --iterations", stacklevel=2)
    wanted = options.sources
    if wanted and not is_series and estimate.count < wanted:
        warnings.warn(f"found {int(estimate.count)} of the {wanted} sources", stacklevel=2)

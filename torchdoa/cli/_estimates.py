"""Feed each kind of estimator what it takes, span by span."""

import math
import warnings
from collections.abc import Iterator
from dataclasses import replace
from datetime import timedelta

import torch
from torch import nn

from torchdoa.cli._options import Options
from torchdoa.cli._records import Record
from torchdoa.cli._source import Source, Span
from torchdoa.dictionaries import Covariance
from torchdoa.estimates import Estimate, Estimator
from torchdoa.robust import RobustML, Summary
from torchdoa.wideband import FrontEnd

# A batch of estimates holds about this many values of its spectra.
_SPECTRUM_VALUES = 2**19
_NETWORK_BATCH = 256


def estimates(
    estimator: nn.Module, source: Source, options: Options
) -> Iterator[tuple[Estimate, Iterator[Record]]]:
    """Yield the estimates of flat batches, each with an iterator that stands at its labels."""
    if isinstance(estimator, FrontEnd):
        most = max(1, _SPECTRUM_VALUES // len(estimator.points))
    elif isinstance(estimator, Estimator):
        most = max(1, _SPECTRUM_VALUES // len(estimator.dictionary.points))
    else:
        most = _NETWORK_BATCH
    idle = {"noise": _idle_capture(options, source.sensors)} if options.noise else {}
    for span in source.spans(most):
        labels = _labels(source, span)
        if isinstance(estimator, FrontEnd):
            if _is_long_enough(estimator, source, span):
                pieces = source.pieces(span, estimator.segment)
                yield estimator.locate(pieces, options.sources), labels
        elif not isinstance(estimator, Estimator):
            for estimate in _of_network(estimator, source, span, options.sources):
                yield estimate, labels
        elif isinstance(estimator, RobustML) and not (options.covariance or source.fits(span)):
            yield estimator(Summary(source.pieces(span)), options.sources, **idle), labels
        else:
            for data in source.narrowband(span, most):
                yield estimator(data, options.sources, **idle), labels


def _idle_capture(options: Options, sensors: int) -> Covariance:
    inputs = replace(options, files=options.noise or [])
    try:
        (covariance,) = Source(inputs, sensors, gains=options.gains, pool=True).covariances()
    except ValueError as error:
        kind = "a covariance" if options.covariance else "samples"
        raise ValueError(f"--noise must hold {kind}, as the recording does: {error}") from None
    return covariance


def _is_long_enough(estimator: FrontEnd, source: Source, span: Span) -> bool:
    """Pass over a short remainder. If every block is too short, the estimator says so."""
    if not span.length < estimator.shortest <= min(source.block or 0, source.snapshots):
        return True
    is_last = span.start + span.length == source.snapshots
    which = f"the last {span.length} samples" if is_last else f"{span.length} samples before a gap"
    warnings.warn(f"{which} are less than a frame, and were left out", stacklevel=2)
    return False


def _of_network(
    network: nn.Module, source: Source, span: Span, sources: int | None
) -> Iterator[Estimate]:
    """Call a module that is no estimator as training does: on snapshots in its own precision."""
    from torchdoa.evaluation import estimate_with

    if source.options.covariance:
        raise ValueError(f"{type(network).__name__} is given snapshots: leave out --covariance")
    is_double = any(
        part.dtype in (torch.float64, torch.complex128) for part in network.parameters()
    )
    snapshots = source.whole(span).to(torch.complex128 if is_double else torch.complex64)
    for batch in snapshots.split(_NETWORK_BATCH):
        try:
            yield estimate_with(network, batch, sources)
        except RuntimeError as error:
            raise ValueError(
                f"{type(network).__name__} failed on snapshots of shape {tuple(batch.shape)} "
                f"({error}): if it was built for one length, give that as --block"
            ) from None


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

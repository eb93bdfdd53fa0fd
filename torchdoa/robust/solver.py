"""The module: its arguments, and the way from tensors through the stages to an estimate."""

import math
import warnings
from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np
import torch

from torchdoa.arrays import CalibratedArray
from torchdoa.audit import warning_for
from torchdoa.checks import callers_level, number
from torchdoa.dictionaries import Data, Samples, SteeringDictionary, cover, state_of, with_module
from torchdoa.estimates import (
    Estimate,
    Estimator,
    Model,
    full_precision,
    grid_fields,
    join,
)
from torchdoa.modules import carries_derivative
from torchdoa.robust._auditor import Auditor
from torchdoa.robust._findings import Findings
from torchdoa.robust._gradient import with_gradients
from torchdoa.robust._inputs import Terms, batch_of, noise_shape, pooled
from torchdoa.robust._layout import Layout
from torchdoa.robust._proposals import Proposer
from torchdoa.robust._snapshots import Summary
from torchdoa.robust._stages import allow_for_calibration, doubt_the_nearest, examine, least_peak
from torchdoa.solvers import DYNAMIC_RANGE_DB, FALSE_ALARM, SlidingL0, Sources, on_host, report

_MOST_ENTRIES = 2**22  # of the responses that a fit and its audit try
_FURTHER = "spreads", "sensor_gains", "sensor_noise", "left_out", "doubts", "beyond_dynamic_range"


class Prepared(NamedTuple):
    """All that depends on the geometry and the settings alone."""

    dictionary: SteeringDictionary
    search: SlidingL0
    tables: Any  # those of the search's kernel
    layout: Layout
    auditor: Auditor
    proposer: Proposer
    axes: dict[str, np.ndarray]  # the grid, by its names in an estimate


class RobustML(Estimator):
    """Maximum likelihood on a real receiver, with a verdict on whether to trust it.

    ``SlidingL0`` proposes plane waves, and stands if they leave only white noise. Otherwise the
    snapshots are freed of an offset, impulses and failed sensors, and their covariance is fitted by

        R = (G A + E) P (G A + E)^H + G (diffuse field + spreads) G^H + diag(noise floors),

    with the sensors' gains G, and errors E that differ between directions. Where the count is
    in doubt, the pretrained network proposes sources, and Bayesian evidence decides among the fits.
    The standard errors include what the data leaves unknown about the terms. Last, an audit holds
    the answer against the data as it was given.

    Where ``reliable`` is false, the call warns once with a ``ModelWarning`` that names the cause.
    Angles and powers are differentiable in the data and the geometry, with the faults held fixed:
    exactly on an ideal scene, and roughly once a fault is found.

    Args:
        false_alarm: the chance that noise is reported as one more source.
        dynamic_range_db: how far below the strongest source another may lie.
        calibration_error: by how many degrees rms each sensor's phase may be off. Errors that mimic
            a turn of the array cannot be seen in the data, so give this to have the standard
            errors include them. At 0 they are taken to be as large as those that can be seen.
    """

    dictionary_types = (SteeringDictionary,)
    dictionary: SteeringDictionary

    def __init__(
        self,
        model: Model,
        *,
        false_alarm: float = FALSE_ALARM,
        dynamic_range_db: float = DYNAMIC_RANGE_DB,
        calibration_error: float = 0.0,
    ) -> None:
        super().__init__(model)
        self.false_alarm = number(false_alarm, "false_alarm", most=0.5)
        self.dynamic_range_db = number(dynamic_range_db, "dynamic_range_db", most=300)
        self.calibration_error = number(calibration_error, "calibration_error", zero=True, most=180)

    def forward(
        self,
        data: Data,
        num_sources: int | None = None,
        *,
        noise: Data | None = None,
        pool: bool = False,
    ) -> Estimate:
        """Estimate the sources in snapshots ``(..., M, L)`` or ``(M,)``, or in a ``Covariance``.

        Args:
            num_sources: the number of sources, if known.
            noise: an idle capture, as snapshots or a ``Covariance``. Its level may differ.
            pool: treat the whole batch as one capture of the same sources.
        """
        return self.run(self.prepared(), data, num_sources, noise, pool)

    def prepared(self) -> Prepared:
        """Return the tables for the present geometry, which takes a look at all of it."""
        key = "robust", self.false_alarm, self.dynamic_range_db
        return self.dictionary.derived(key, self._prepare)

    def run(
        self,
        prepared: Prepared,
        data: Data,
        num_sources: int | None,
        noise: Data | None,
        pool: bool,
    ) -> Estimate:
        """Do the work of a call, for a caller who knows that ``prepared`` is up to date."""
        data = pooled(data) if pool else data
        samples, shape = prepared.dictionary.check(data)
        num_sources = self.check_count(num_sources)
        idle = () if noise is None else noise_shape(noise, prepared.dictionary.sensors)
        summary = data if isinstance(data, Summary) else None
        terms = self._terms(num_sources, *idle)
        if len(samples) == 1 or len(samples) <= (size := self.chunk_size(samples)):
            estimate, doubts = self._solve(prepared, samples, terms, summary, shape=tuple(shape))
        else:
            chunks = enumerate(samples.split(size))
            parts = [self._solve(prepared, c, terms, summary, n * size) for n, c in chunks]
            estimates, flags = zip(*parts, strict=True)
            estimate, doubts = join(estimates, shape), np.concatenate(flags)
        if np.count_nonzero(doubts):
            warnings.warn(warning_for(doubts), stacklevel=callers_level())
        return estimate

    def estimate(self, samples: Samples, num_sources: int | None) -> Estimate:
        return self._solve(self.prepared(), samples, self._terms(num_sources))[0]

    def chunk_size(self, samples: Samples) -> int:
        return 4 * super().chunk_size(samples)

    def _terms(self, num_sources: int | None, *noise: np.ndarray) -> Terms:
        return Terms(num_sources, self.false_alarm, 10 ** (-self.dynamic_range_db / 10), *noise)

    def _solve(
        self,
        prepared: Prepared,
        samples: Samples,
        terms: Terms,
        summary: Summary | None = None,
        start: int = 0,
        shape: tuple[int, ...] | None = None,
    ) -> tuple[Estimate, np.ndarray]:
        """Return the estimate of a flat batch, and its doubts."""
        dictionary, search, tables, layout, auditor, proposer, axes = prepared
        gradient = any(map(carries_derivative, (samples.values, *state_of(dictionary.array))))
        samples = samples if gradient else samples.in_numpy()
        batch = batch_of(samples, summary, start)

        def find(model: SteeringDictionary, factor: np.ndarray, wanted: int | None) -> Findings:
            solver = with_module(search, "dictionary", model)
            wanted = wanted and min(wanted, model.sensors - 1)
            return Findings.of_ideal_array(*solver.find(samples, wanted, factor=factor))

        def again(row: int, kept: np.ndarray, wanted: int | None) -> Findings:
            part = dictionary
            if not kept.all():
                part = dictionary.derived("subarrays", self._subarrays)(kept.tobytes())
            return find(part, batch.factor[row, kept][None], wanted)

        if terms.noise is None or terms.whitener is None:
            hurry = least_peak(layout, proposer, batch)
            found = search.find(samples, terms.wanted, prepared=tables, least_peak=hurry)
            findings = Findings.of_ideal_array(*found)
        else:
            gains = terms.whitener.diagonal()
            coupling = (terms.whitener - np.diag(gains)) / gains[:, None]
            array = CalibratedArray(dictionary.array, gains=gains, coupling=coupling)
            model = with_module(dictionary, "array", array)
            findings = find(model, terms.whitener @ batch.factor, terms.wanted)
            findings.sensor_noise *= terms.noise.diagonal().real
        if len(samples):
            examine(auditor, proposer, terms, batch, findings, again)
        if layout.ranged:
            doubt_the_nearest(findings, tables.region.most_curvature)
        if self.calibration_error:
            allow_for_calibration(layout, findings, math.radians(self.calibration_error))

        sources, fields = findings.sources, {name: getattr(findings, name) for name in _FURTHER}
        fields["reliable"] = findings.doubts == 0
        if gradient or not samples.values.is_cpu:
            tensor = partial(torch.as_tensor, device=samples.values.device)
            sources = Sources(*map(tensor, sources))
            fields = {name: tensor(values) for name, values in fields.items()}
        if gradient:
            manifold = dictionary.array.manifold()
            with full_precision(samples):
                moving = with_gradients(manifold, layout, samples, findings, terms.noise)
            sources = sources._replace(**moving)
        estimate = report(dictionary, samples, sources, terms.wanted, fields, shape, axes)
        return estimate, findings.doubts

    def _subarrays(self) -> Callable[[bytes], Any]:
        """Return what gives the dictionary of the sensors in a mask, and keeps the last few."""
        whole = self.dictionary
        return lru_cache(8)(lambda mask: whole.of_sensors(np.flatnonzero(list(mask)).tolist()))

    def _prepare(self) -> Prepared:
        model = self.dictionary
        search = SlidingL0(
            model, false_alarm=self.false_alarm, dynamic_range_db=self.dynamic_range_db
        )
        axes = {name: on_host(v) for name, v in grid_fields(model.points, torch.float64).items()}
        even = cover(model, _MOST_ENTRIES / model.sensors)
        layout = Layout.of(model, even)
        auditor, proposer = (
            Auditor(layout, even),
            Proposer(model, self.false_alarm, len(even.places)),
        )
        return Prepared(model, search, search.prepared(), layout, auditor, proposer, axes)

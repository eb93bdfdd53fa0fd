"""The wideband estimator: the choice between votes and a joint fit, and what it reports."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchdoa.arrays import Array, directions_of, short_way
from torchdoa.checks import MAX_DICTIONARY_ENTRIES, Values, number, one_of
from torchdoa.dictionaries import Elevations
from torchdoa.estimates import Doubt, Estimate, Estimator
from torchdoa.solvers import SBLNet, SlidingL0
from torchdoa.wideband._bin_solver import BinSolver
from torchdoa.wideband._cells import Beams, Cells, clearest_cells
from torchdoa.wideband._doubts import doubts_of
from torchdoa.wideband._front_end import FrontEnd
from torchdoa.wideband._joint import JointFit, fit_sources, leaves_a_source
from torchdoa.wideband._space import Retuned, Sources
from torchdoa.wideband._spectra import Moments, Spectra
from torchdoa.wideband._transform import Transform
from torchdoa.wideband._votes import count_votes

# Votes need sound that comes and goes, and enough frames to pick clear cells from.
_LEAST_KURTOSIS = 1.1
_LEAST_FRAMES = 100
_MOST_CELLS = 2**15
_USELESS_ERROR = 15.0  # degrees


class _Heard(NamedTuple):
    moments: Moments
    cells: Cells | None
    stride: int  # a long recording keeps only every so many of its clear cells
    unit: float  # of the moments, whose fourth powers would otherwise overflow; 0 in silence


class Wideband(FrontEnd[_Heard]):
    """Finds wideband sources in time samples, with their count and standard errors.

    Sound that comes and goes, such as speech, is located by *votes*. The time-frequency cells that
    are closest to rank one and rise most hold the direct sound of one source. Each votes for its
    own direction, so there may be more sources than sensors. Steady sound and short events get a
    *joint* fit, which maximises the Gaussian likelihood of the covariances of all bins f,

        R_f = sum_k p_fk a_f(u_k) a_f(u_k)^H + d_f diffuse_f + diag(q_f).

    In the estimate, ``detection`` says by how many standard deviations the best plane wave stands
    above sensor noise and diffuse sound. ``powers`` is that in the band, per sensor: the joint fit
    gives each plane wave's, and votes divide all of it, echo included, among the sources.
    ``spectrum`` has 1 at its highest. The result is not differentiable. Where ``reliable`` is
    false, ``doubts`` says why, and the call warns once with a ``ModelWarning``.

    Args:
        array: its positions are in metres, or whatever unit ``speed`` is in.
        sample_rate: in hertz.
        band: the lowest and highest frequency to use, in hertz. The default is 300 to 8,000 for
            audio, and for complex samples all of their band, as far as the sample rate allows.
        speed: of the waves, such as 343 for sound in air. With ``(least, most)`` the apparent speed
            along the ground is estimated too, and the heights of the sensors are ignored.
        solver: the class of any narrowband solver or baseline, to find the direction of each cell.
            It implies votes, as ``settings`` do. Without them, all cells get the one-source fit of
            ``SlidingL0`` in a single batch, which is much faster.
        settings: keyword arguments for ``solver``.
        grid, elevations: as for ``SteeringDictionary``. Sources well outside the azimuths are not
            reported. Others outside are put on the edge, and make the estimate unreliable.
        frame: samples in a Hann frame. The default puts 32 to 64 bins in the band.
        frequency: the centre frequency of complex (IQ) samples, in hertz.
        method: ``"votes"``, ``"joint"``, or ``"auto"`` to choose for each sample.
        false_alarm: the chance that noise alone is reported as a source.
    """

    def __init__(
        self,
        array: Array,
        sample_rate: float,
        band: Values | None = None,
        *,
        speed: float | tuple[float, float],
        solver: type[Estimator] = SlidingL0,
        settings: dict[str, Any] | None = None,
        grid: Values | None = None,
        elevations: Elevations = None,
        frame: int | None = None,
        frequency: float = 0.0,
        method: str = "auto",
        false_alarm: float = 0.005,
    ) -> None:
        search: dict[str, Any] = {"grid": grid, "elevations": elevations, "frame": frame}
        super().__init__(array, sample_rate, band, speed=speed, frequency=frequency, **search)
        if not (isinstance(solver, type) and issubclass(solver, Estimator)):
            raise ValueError(f"solver must be a class such as MUSIC, not {type(solver).__name__}")
        if issubclass(solver, SBLNet):
            raise ValueError(
                "an SBLNet is narrowband, and would be untrained: leave out the solver"
            )
        self.method = one_of(method, "method", ("auto", "votes", "joint"))
        self.false_alarm = number(false_alarm, "false_alarm", most=0.5)
        self.voters = nn.ModuleList()
        if solver is not SlidingL0 or settings:
            if method == "joint":
                raise ValueError("the joint fit uses no solver: leave out solver and settings")
            self.method, self.shortest = "votes", self.frame
            self.voters.extend(self._voter(f, solver, settings or {}) for f in self.frequencies)

    def _voter(self, frequency: float, solver: type[Estimator], settings: dict) -> BinSolver:
        if solver is SlidingL0:
            # A cell holds one source, so looking for a second would only take time.
            settings = {"iterations": 1, **settings}
        return BinSolver(
            Retuned(self.sharpest.positions, self.sharpest.wavelength * self.band[1] / frequency),
            solver,
            settings,
            needs_elevation=not self.space.azimuth_only,
            most_points=MAX_DICTIONARY_ENTRIES // (5 * len(self.bins) * self.sensors),
        )

    def _add(self, samples: Tensor, transform: Transform, before: _Heard | None) -> _Heard:
        frames, sloped, unit = transform(samples)
        earlier, cells, stride, reference = before or (None, None, 1, 0.0)
        reference = reference or unit
        unit /= reference or 1
        moments = Moments.of(frames, sloped, unit, transform.independent_frames(samples.shape[1]))
        total = moments.plus(earlier)
        is_brief = self.method == "auto" and total.frames < _LEAST_FRAMES
        if self.method == "joint" or is_brief:
            return _Heard(total, None, stride, reference)
        spectra = Spectra(moments, transform, self.space.delays)
        if len(spectra.kept):
            new = clearest_cells(frames, unit, spectra).select(slice(None), slice(0, None, stride))
            pairs = zip(cells or (), new, strict=False)
            cells = new if cells is None else Cells(*(torch.cat(pair, 1) for pair in pairs))
            if cells.rise.numel() > _MOST_CELLS and earlier is not None:
                cells, stride = cells.select(slice(None), slice(0, None, 2)), 2 * stride
        return _Heard(total, cells, stride, reference)

    def _estimate(self, summary: _Heard, transform: Transform, count: int | None) -> Estimate:
        spectra = Spectra(summary.moments, transform, self.space.delays)
        if len(spectra.kept):
            empty = JointFit(spectra, self.space)
            sources, detection = self._sources(empty, summary.cells, count)
            powers = sources.powers @ spectra.powers * summary.unit * summary.unit
            doubts = doubts_of(sources, spectra, self.space, empty.model())
        else:
            sources = Sources.none(torch.zeros(len(self.points)), 1)
            detection, powers = 0.0, sources.powers[:, 0]
            doubts = Doubt.AMBIGUOUS * (not self.space.is_spanned_by(~spectra.faint))
        doubts |= Doubt.UNCERTAIN_COUNT * (len(powers) < (count or 0))
        fields = self._coordinates(sources)
        # A wave from overhead has no azimuth, nor has interference that all channels share.
        if "elevations" not in fields and not (fields["standard_errors"] < _USELESS_ERROR).all():
            doubts |= Doubt.AMBIGUOUS
        return self._report(
            {**fields, "powers": powers},
            sources.spectrum,
            count,
            detection=torch.tensor(detection, dtype=torch.float64),
            doubts=torch.tensor(int(doubts)),
            left_out=spectra.dead,
        )

    def _sources(
        self, fit: JointFit, cells: Cells | None, count: int | None
    ) -> tuple[Sources, float]:
        """Return the sources by the method that suits the sound, and the detection statistic."""
        spectra = fit.spectra
        detection, threshold = float(fit.evidence().max()), fit.threshold(self.false_alarm)
        if cells is not None and (self.method == "votes" or spectra.kurtosis > _LEAST_KURTOSIS):
            sources, distinctness = self._vote(spectra, cells.select(spectra.kept), count)
            # Sources on all sides add up to a diffuse field, in which only the votes show them.
            detection = max(detection, distinctness)
            # Bursts of noise, such as gusts of wind, also come and go, but are no plane waves.
            if distinctness > threshold or (fit.evidence(sources.vectors) > threshold).any():
                return self._completed(sources, fit, count), detection
            if self.method == "votes":
                if count is None and detection < threshold:
                    return Sources.none(sources.spectrum, len(spectra.kept)), detection
                return sources._replace(doubts=Doubt.UNCERTAIN_COUNT), detection
        return fit_sources(fit, count, self.false_alarm), detection

    def _completed(self, voted: Sources, fit: JointFit, count: int | None) -> Sources:
        """Return the voted sources, or the joint fit's if the votes leave a source unexplained.

        Beside a steady source, another is never alone in a cell: it gets biased votes, or none.
        """
        if not leaves_a_source(fit, voted.vectors, self.false_alarm):
            return voted
        joint = fit_sources(fit, count, self.false_alarm)
        finds_more = bool(self.space.are_apart(joint.vectors, voted.vectors).any())
        if self.space.are_apart(voted.vectors, joint.vectors).any():
            is_better = bool(voted.doubts) and not joint.doubts
        else:
            is_better = finds_more or not joint.doubts
        if is_better and self.method == "auto":
            return joint
        return voted._replace(doubts=voted.doubts | Doubt.UNEXPLAINED * finds_more)

    def _vote(self, spectra: Spectra, cells: Cells, count: int | None) -> tuple[Sources, float]:
        beams = Beams(cells.values, spectra)
        vectors = beams.best_waves(self.space)
        if self.voters:
            pairs = zip(spectra.kept.tolist(), beams.mended(vectors), strict=True)
            found = torch.stack([self.voters[index](values) for index, values in pairs])
            cells = cells._replace(rise=cells.rise * found.any(2))
            # A solver assumes the bin's own frequency, and its energy may lie a little off that.
            ratios = self.transform.frequencies[spectra.kept] / spectra.frequencies
            vectors = self.space.settle(found * ratios.float()[:, None, None])
        return count_votes(cells, beams, vectors, self.space, count)

    def _coordinates(self, sources: Sources) -> dict[str, Tensor]:
        """Return the angles and the elevations or speeds, each with its standard error."""
        vectors, space = sources.vectors, self.space
        sides = vectors[:, None] + sources.deviations, vectors[:, None] - sources.deviations
        angles, elevations = directions_of(vectors)
        across, up = (short_way(a - b) / 2 for a, b in zip(*map(directions_of, sides), strict=True))
        fields = {"angles": angles, "standard_errors": across.norm(dim=1)}
        if space.speeds:
            speeds = space.apparent_speeds(vectors)
            radial = (sources.deviations[..., :2] * vectors[:, None, :2]).sum(2).norm(dim=1)
            errors = speeds * radial / vectors[:, :2].square().sum(1)
            return {**fields, "speeds": speeds, "speed_errors": errors.nan_to_num(math.inf)}
        if not space.azimuth_only:
            return {**fields, "elevations": elevations, "elevation_errors": up.norm(dim=1)}
        return fields

    def extra_repr(self) -> str:
        solver = f", solver={type(self.voters[0].solver).__name__}" if self.voters else ""
        return f", method={self.method!r}{solver}"

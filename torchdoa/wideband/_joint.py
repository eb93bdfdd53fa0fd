"""One maximum-likelihood fit to the covariances of all bins."""

import copy
import math
from statistics import NormalDist

import torch
from torch import Tensor

from torchdoa.arrays import directions_of, short_way
from torchdoa.dictionaries import squared_magnitude
from torchdoa.estimates import Doubt
from torchdoa.wideband._space import Sources, Space, count_doubts, in_parts, waves
from torchdoa.wideband._spectra import BIN_OVERLAP, LOADING, Spectra, whitener

_MOST_ITERATIONS = 30
_ROUGH_UPDATES = 3  # of the powers, which bring them to about the right size
_SETTLED = 0.02  # the gain in log likelihood per bin at which a fit stops
_DAMPING = 0.03  # on the relative change of a power, which holds those that hardly matter
_LEAST_POWER = 1e-6  # from which a multiplicative update can still recover
_NOISE_SNAPSHOTS = 32  # bins share the ratios of their sensors' noise until they have this many
_MOST_COUNTED = 12
_LEAST_HEARD = 0.75  # of a wave's fitted power, in a plain beam
_GROSS_MISFIT = 5  # which independent noise does not reach
# Waves beyond those reported, such as echoes, are fitted so that they pull at no source.
_SPARE_WAVES = 2
# A wave is taken for an echo if it is weaker than the diffuse field, and has less than this share
# of the strongest wave's power.
_ECHO_SHARE = 0.2
_DYNAMIC_RANGE = 3 * LOADING  # a weaker wave may be an error of the model: -25 dB
# Early echoes bend the phases of many bins alike. This correlation between the bins' errors was
# fitted on simulated rooms.
_ECHO_CORRELATION = 0.1


class JointFit:
    """The model R_f = sum_k p_fk B_f(u_k) + d_f diffuse_f + diag(q_f) of each bin's covariance.

    B is a a^H, less the coherence that the width of the bin costs. All bins share the waves u_k,
    and each has its own powers. Steps of Fisher scoring alternate with the multiplicative updates
    of sparse Bayesian learning, which bring back a power that has vanished. A new fit has no wave.
    """

    def __init__(self, spectra: Spectra, space: Space) -> None:
        self.spectra, self.space = spectra, space
        bins = torch.arange(len(spectra.kept))
        reach = max(0.0, (_NOISE_SNAPSHOTS / float(spectra.snapshots.mean()) - 1) / 2)
        self._neighbours = ((bins[:, None] - bins).abs() <= reach).double()
        self.vectors = space.scan[:0]
        self.noise = 0.7 * spectra.covariances.diagonal(0, 1, 2).real
        # The first term is the diffuse field, and the others are the waves.
        self.powers = torch.full_like(self.noise[:, :1], 0.3)
        self._terms = spectra.diffuse[:, None].to(torch.complex128)
        self.converge()

    def with_wave(self, start: Tensor) -> "JointFit":
        """Return the fit that has one more wave, which starts at the vector ``start``."""
        fit = self._extended(start[None])
        fit.converge()
        return fit

    def with_fixed_waves(self, vectors: Tensor) -> "JointFit":
        """Return a quick, rough fit with the further waves ``(K, 3)``, in which no wave moves."""
        fit = self._extended(vectors)
        for _ in range(_ROUGH_UPDATES):
            fit._update_powers()  # noqa: SLF001
        fit._whiten()  # noqa: SLF001
        return fit

    def _extended(self, vectors: Tensor) -> "JointFit":
        fit = copy.copy(self)
        beam, gain = self._beams(vectors)
        fit.powers = torch.cat([self.powers, (beam - 1).clamp(min=0.1) / gain], 1)
        fit.move_to(torch.cat([self.vectors, vectors]))
        return fit

    def without_wave(self, index: int) -> "JointFit":
        fit, kept = copy.copy(self), torch.arange(self.powers.shape[1]) != index + 1
        fit.powers = self.powers[:, kept]
        fit.move_to(self.vectors[kept[1:]])
        fit.converge()
        return fit

    def move_to(self, vectors: Tensor) -> None:
        self.vectors = vectors
        phase = vectors @ self.spectra.rates.mT
        lag = phase[..., None] - phase[..., None, :]
        kept = (-0.5 * (lag * self.spectra.widths[:, None, None, None]).square()).exp()
        self._terms = torch.cat([self._terms[:, :1], torch.polar(kept, lag)], 1)

    def converge(self) -> None:
        space = self.space
        for _ in range(_MOST_ITERATIONS):
            self._update_powers()
            scores, information, (own_step, coupling), gain = self._scores()
            step = torch.linalg.solve(information + 1e-4 * information.diag().diag(), scores.sum(0))
            gain += float(step @ scores.sum(0))
            if len(step):
                step = step * (space.step / step.abs().max()).clamp(max=1)
                moves = step.view(len(self.vectors), -1, 1) * space.tangents(self.vectors)
                self.move_to(space.settle(self.vectors + moves.sum(1), space.reach))
            factors = (1 + own_step - coupling @ step).clamp(0.2, 5)
            self.powers = (self.powers * factors[:, 1:]).clamp(min=_LEAST_POWER)
            self.noise = (self.noise * factors[:, :1]).clamp(min=LOADING)
            if gain < _SETTLED * len(scores):
                break
        self._whiten()

    def evidence(self, vectors: Tensor | None = None, misfits: Tensor | float = 1.0) -> Tensor:
        """Return by how many standard deviations each wave ``(N,)`` stands above the model.

        In one bin, the share of the whitened power in one beam has a beta distribution. The signed
        root of its likelihood ratio is close to normal, and is summed over the bins. Each bin's
        snapshots are divided by its entry in ``misfits``.
        """
        vectors, sensors = self.space.scan if vectors is None else vectors, self.noise.shape[1]
        beams = [self._beams(part.float())[0] for part in in_parts(vectors, self.noise.numel())]
        beam = torch.cat(beams, 1).clamp(1e-4, sensors - 1e-4)
        deviance = -2 * (beam.log() + (sensors - 1) * ((sensors - beam) / (sensors - 1)).log())
        roots = deviance.clamp(min=0).sqrt().copysign(beam - 1)
        total = (self.spectra.snapshots / misfits).sqrt().to(roots) @ roots
        return total / math.sqrt(self.spectra.overlap * len(roots))

    def threshold(self, false_alarm: float) -> float:
        """Return the evidence that noise passes somewhere in the scan with this probability."""
        return -NormalDist().inv_cdf(false_alarm / self.space.beams)

    @property
    def misfit(self) -> float:
        """What the model leaves unexplained, over what chance would leave. It is at least 1."""
        return max(1.0, float(self.misfits.mean()))

    @property
    def misfits(self) -> Tensor:
        """The same in each bin, ``(F,)``, where chance can bring it under 1."""
        sensors = self.noise.shape[1]
        residual = squared_magnitude(self._whitened - torch.eye(sensors)).sum((1, 2))
        return (
            residual * self.spectra.snapshots / max(1, sensors * (sensors - 1) - len(self.vectors))
        )

    def are_plane(self) -> Tensor:
        """Return whether a plain beam finds the power of each wave, ``(K,)``.

        It does not if a wave fits only some of the sensors, and the fit calls the rest noisy.
        """
        trust = 1 / (1 + self.spectra.excess)
        beams = self._terms[:, 1:].conj() * (trust[:, None] * trust[..., None])[:, None]
        heard = (beams * self.spectra.covariances[:, None]).real.sum((2, 3))
        expected = (beams * self._terms[:, 1:]).real.sum((2, 3)) * self.powers[:, 1:]
        return heard.sum(0) > _LEAST_HEARD * expected.sum(0)

    def deviations(self) -> Tensor:
        """Return ``(K, D, 3)``: the bound, widened as far as the bins disagree with each other."""
        scores, information, *_ = self._scores()
        bound, count = torch.linalg.inv(information), len(self.vectors)
        scatter = (scores @ bound).square().sum(0).view(count, -1).sum(1)
        widening = (scatter / bound.diag().view(count, -1).sum(1)).clamp(min=1)
        shared = _ECHO_CORRELATION * len(scores) * (1 - 1 / self.misfit)
        widening = widening * (BIN_OVERLAP + shared)
        blocks = bound.view(count, -1, count, len(bound) // count).diagonal(0, 0, 2).movedim(2, 0)
        variances, axes = torch.linalg.eigh(blocks * widening[:, None, None])
        steps = (axes * variances.clamp(0, 1).sqrt()[:, None]).mT @ self.space.tangents(
            self.vectors
        )
        # Past the horizon, a step would change no angle and so claim a perfect one.
        reach = self.space.reach if self.space.speeds else 1
        centres = self.space.settle(self.vectors, reach)[:, None]
        ahead, behind = (self.space.settle(centres + side, reach) for side in (steps, -steps))
        return (ahead - behind) / 2

    def profile(self, index: int, vectors: Tensor) -> Tensor:
        """Return the evidence for each of ``vectors`` in the place of one of the fit's waves."""
        fit = copy.copy(self)
        fit.powers = self.powers.index_fill(1, torch.tensor(index + 1), 0)
        fit.noise = self.noise + self.powers[:, index + 1, None]
        fit._whiten()  # noqa: SLF001
        return fit.evidence(vectors)

    def model(self) -> Tensor:
        return (self.powers[..., None, None] * self._terms).sum(1) + torch.diag_embed(self.noise)

    def _inverses(self) -> tuple[Tensor, Tensor]:
        """Return R^-1 and R^-1 C R^-1, for the model R and the measured C."""
        inverse = torch.linalg.inv(self.model())
        return inverse, inverse @ self.spectra.covariances @ inverse

    def _update_powers(self) -> None:
        inverse, weighted = self._inverses()
        terms = self._terms.flatten(2).conj()
        measured, expected = ((terms @ m.flatten(1)[..., None]).real for m in (weighted, inverse))
        self.powers = (self.powers * (measured / expected)[..., 0]).clamp(min=_LEAST_POWER)
        measured, expected = (m.diagonal(0, 1, 2).real * self.noise for m in (weighted, inverse))
        level = measured.sum(1, keepdim=True) / expected.sum(1, keepdim=True)
        ratios = (self._neighbours @ (measured / level)) / (self._neighbours @ expected)
        self.noise = (self.noise * level * ratios).clamp(min=LOADING)

    def _scores(self) -> tuple[Tensor, Tensor, tuple[Tensor, Tensor], float]:
        """Return the likelihood's slope and curvature in the waves, with the powers following.

        Returns:
            Each bin's gradient ``(F, K D)``, and the Fisher information ``(K D, K D)``. The
            relative step ``(F, 2 + K)`` of the noise and the powers if the waves stay, and how it
            falls as they move. And the gain in log likelihood that this step promises.
        """
        inverse, weighted = self._inverses()
        terms = self.powers[..., None, None] * self._terms
        slopes = self.space.tangents(self.vectors) @ self.spectra.rates[:, None].mT
        turns = 1j * terms[:, 1:, None] * (slopes[..., None] - slopes[..., None, :])
        changes = torch.cat([torch.diag_embed(self.noise)[:, None], terms, turns.flatten(1, 2)], 1)
        snapshots, own = self.spectra.snapshots[:, None, None], 1 + terms.shape[1]
        residual = (weighted - inverse).flatten(1)[..., None]
        scores = snapshots * (changes.flatten(2).conj() @ residual).real
        relative = (changes.flatten(1, 2) @ inverse).view_as(changes)
        fisher = snapshots * (relative.flatten(2) @ relative.mT.flatten(2).mT).real
        # The damping also keeps a wave without power from making the information singular.
        fisher.diagonal(0, 1, 2).add_(_DAMPING)
        sides = torch.cat([scores[:, :own], fisher[:, :own, own:]], 2)
        solved = torch.linalg.solve(fisher[:, :own, :own], sides)
        left = (
            torch.cat([scores[:, own:], fisher[:, own:, own:]], 2) - fisher[:, own:, :own] @ solved
        )
        # A power cannot fall below zero, so a longer step than that promises nothing more.
        gain = float((solved[..., 0].clamp(min=-1) * scores[:, :own, 0]).sum())
        return left[..., 0], left[..., 1:].sum(0), (solved[..., 0], solved[..., 1:]), abs(gain)

    def _whiten(self) -> None:
        self._whitener = whitener(self.model())
        whitened = self._whitener @ self.spectra.covariances @ self._whitener.mH
        self._whitened = whitened / whitened.diagonal(0, 1, 2).real.mean(1)[:, None, None]

    def _beams(self, vectors: Tensor) -> tuple[Tensor, Tensor]:
        """Return the whitened power in each beam ``(F, N)``, where 1 is usual, and its gain."""
        responses = waves(self.spectra.rates, vectors)
        steered = responses @ self._whitener.mT.to(responses)
        heard = steered @ self._whitened.mT.to(responses)
        steered, heard = (torch.view_as_real(part).flatten(2) for part in (steered, heard))
        gain = steered.square().sum(2)
        return (steered * heard).sum(2) / gain, gain


def fit_sources(fit: JointFit, num_sources: int | None, false_alarm: float) -> Sources:
    """Add waves to a new fit for as long as they are significant, and return the sources."""
    space, threshold = fit.space, fit.threshold(false_alarm)
    sensors = fit.noise.shape[1]
    most = min(_MOST_COUNTED, max(1, sensors * (sensors - 1) // 2))
    empty, margins = fit, list[float]()
    for _ in range(_SPARE_WAVES + max(most, 2 * (num_sources or 0))):
        ranked, strengths = _ranked(fit)
        is_short = num_sources is not None and len(ranked) < num_sources
        if not is_short and int((strengths < 1).sum()) >= _SPARE_WAVES:
            break
        evidence, best = fit.evidence().max(0)
        if not is_short and evidence < threshold:
            break
        larger = fit.with_wave(space.scan[best])
        # The first wave is tested against noise, and the others against the model's errors too.
        # Those are each bin's own, or every station would hide those on other channels.
        if margins:
            evidence = fit.evidence(space.scan[best, None], larger.misfits.clamp(min=1))[0]
        margin = float(evidence) / threshold
        if not is_short and margin < 1:
            break
        fit = larger
        margins.append(margin)
        # A wave that settled on a wrong peak is of no more use once the right one is found.
        weakest = int(fit.powers[:, 1:].mean(0).argmin())
        if weakest < len(margins) - 1 and not is_short:
            smaller = fit.without_wave(weakest)
            if smaller.evidence().max() < threshold:
                fit, margins[-1] = smaller, max(margin, margins[weakest])
                del margins[weakest]

    ranked, strengths = _ranked(fit)
    clarity = strengths.minimum(strengths.new_tensor(margins))[ranked]
    wanted = clarity >= 1 if num_sources is None else torch.ones_like(clarity, dtype=torch.bool)
    chosen = wanted.nonzero()[: num_sources or most, 0]
    doubts = count_doubts(clarity, chosen)
    chosen = ranked[chosen]
    doubts |= Doubt.ARRAY_MISMATCH * (not fit.are_plane()[chosen].all())
    if not len(chosen):
        spectrum = empty.evidence(space.grid).clamp(min=0).square()
        # Sensors that agree on something that is no wave of the search mean a wrong array.
        doubts |= Doubt.ARRAY_MISMATCH * (not len(fit.vectors) and fit.misfit > _GROSS_MISFIT)
        return Sources.none(spectrum, len(fit.powers), doubts)
    profiles = [fit.profile(k, _grid_through(space, fit.vectors[k])) for k in chosen.tolist()]
    spectrum = torch.stack(profiles).amax(0).clamp(min=0).square()
    powers = fit.powers.T[1:][chosen]
    deviations, weights = fit.deviations()[chosen], powers.square() * fit.spectra.snapshots
    return Sources(fit.vectors[chosen], deviations, powers, weights, spectrum, doubts)


def leaves_a_source(empty: JointFit, vectors: Tensor, false_alarm: float) -> bool:
    """Whether a wave apart from ``vectors`` is significant, and too strong for their echo."""
    space, fit = empty.space, empty.with_fixed_waves(vectors)
    others = space.scan[space.are_apart(space.scan, vectors)]
    if not len(others):
        return False
    evidence, best = fit.evidence(others).max(0)
    if evidence < fit.threshold(false_alarm):
        return False
    larger = fit.with_fixed_waves(others[best, None])
    powers = larger.powers.mean(0)
    # An echo is weaker than the diffuse field, and than the strongest source.
    echo = min(powers[0], powers[1:-1].max()) if len(vectors) else powers[0]
    is_significant = evidence > fit.threshold(false_alarm) * math.sqrt(larger.misfit)
    return bool(is_significant and powers[-1] > echo)


def _ranked(fit: JointFit) -> tuple[Tensor, Tensor]:
    """Return the waves to report from, strongest first, and each wave's power over an echo's."""
    space, mean_powers = fit.space, fit.powers.mean(0)
    diffuse, powers = mean_powers[0], mean_powers[1:]
    if space.azimuth_only:
        # The floor and the ceiling echo a source at its own azimuth.
        across, up = (short_way(x[:, None] - x).abs() for x in directions_of(fit.vectors))
        is_above = (across < 2 * math.degrees(space.blur)) & (3 * across < up)
        powers = powers * ~(is_above & (powers[:, None] < powers)).any(1)
    order = powers.argsort(descending=True)
    # Without a diffuse field there is no room, and so no echo.
    echo = (_ECHO_SHARE * powers[order[:1]]).clamp(max=diffuse)
    echo = echo.maximum(_DYNAMIC_RANGE * powers[order[:1]])
    return order[space.is_reported(fit.vectors[order]) & (powers[order] > 0)], powers / echo


def _grid_through(space: Space, vector: Tensor) -> Tensor:
    """Return the user's grid, raised to the elevation of ``vector`` if it has none of its own."""
    if not space.azimuth_only:
        return space.grid
    return space.grid * vector[:2].norm() + vector * vector.new_tensor([0, 0, 1])

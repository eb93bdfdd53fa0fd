"""The questions that every answer is asked. Nothing here is learned, so it serves any data."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchdoa.audit._clutter import HINT, Clutter, clutter_of
from torchdoa.audit._scan import Answer, Directions, Scan, log_likelihood
from torchdoa.dictionaries import squared_magnitude
from torchdoa.estimates import Doubt
from torchdoa.modules import is_known_false

# The chance that each test objects to a right answer on an ideal array.
_CHANCE = 0.003
# Something is strong if it has this share of the strongest source's energy, and weak if it has not.
STRONG = 0.25
# A rival fits nearly as well within this much log-likelihood, which is odds of 5 to 1.
_NEARLY = 1.6
# Within this many radians of phase a rival is the same source, and left to its error bar. In
# clutter that reaches further, up to the second.
_SAME_LOBE, _SAME_CLOUD = 1.2, 12.0
# The sensors' powers are flat if they vary by less than this share of what the answer implies. That
# is tested where it implies the relative variance that an echo 20 dB down gives.
_FLAT, _RIPPLE = 0.15, 0.02
# Errors of phase that leave this share of a wave, 18 degrees rms, may also have turned it.
_BENT = 0.1


class Capture(NamedTuple):
    """A flat batch of data, in the units of the answer."""

    factor: Tensor  # (B, M, C), any F for which F F^H is the covariance that the answer models
    snapshots: Tensor  # (B, 1), how many of them are independent
    removed: Tensor | None = None  # (B, M, M), the covariance as given, less that one
    head: Tensor | None = None  # (B, M, n), some of the snapshots


class Verdict(NamedTuple):
    doubts: Tensor  # (B,), the bits of Doubt
    clutter: Clutter


@torch.no_grad()
def audit(capture: Capture, answer: Answer, directions: Directions) -> Verdict:
    """Hold an answer with room for at least one source against its data."""
    scan, snapshots = Scan(capture.factor, answer, directions), capture.snapshots
    clutter, structure = clutter_of(scan, snapshots, _CHANCE), _structure(scan, snapshots)
    strongest = scan.strongest
    unexplained = (structure > (STRONG * strongest).clamp(min=1))[:, 0]
    unexplained |= leaves_a_wave(scan, snapshots) | ((clutter.level > 1) & (strongest == 0)).any(1)
    # Errors of the array repeat in every snapshot, so they do not average out.
    worth = 1 / (1 / snapshots + structure / scan.spare.clamp(min=1))
    findings = {
        Doubt.UNEXPLAINED: unexplained,
        Doubt.AMBIGUOUS: _has_rival(scan, clutter, worth),
        Doubt.ARRAY_MISMATCH: _is_misshapen(scan, capture),
    }
    if capture.removed is not None and not _is_negligible(capture):
        findings[Doubt.REMOVED_SIGNAL] = _removed_a_wave(scan, capture.removed, snapshots)
    is_weak = scan.found & (scan.energies < STRONG * scan.energies.amax(1, keepdim=True))
    if capture.head is not None and not is_known_false(is_weak):
        findings[Doubt.DISTORTION] = (is_weak & _are_harmonics(scan, capture.head, snapshots)).any(
            1
        )
    doubts = torch.stack([flags.long() * int(doubt) for doubt, flags in findings.items()]).sum(0)
    return Verdict(doubts, clutter)


def leaves_a_wave(scan: Scan, snapshots: Tensor, strongest: Tensor | None = None) -> Tensor:
    """Return whether a strong plane wave stands out from what the answer leaves, ``(B,)``."""
    strongest = scan.strongest if strongest is None else strongest
    ratios = scan.heard / scan.expected
    # The noise is as loud as the rest of the residual, which in one snapshot matters.
    total = squared_magnitude(scan.residual).sum((1, 2))[:, None]
    others = (scan.spare - 1).clamp(min=1)
    rest = ((total - ratios) / others).clamp(min=1e-12)
    mean = (ratios + others * rest) / (others + 1)
    evidence = -(others * (rest / mean).log() + (ratios / mean + 1e-30).log()) * (ratios > rest)
    evidence = torch.where(scan.spare > 1, evidence, log_likelihood(ratios))
    is_significant = snapshots * evidence > _anywhere(scan) - HINT * (strongest == 0)
    # Beside a source that is projected out, a direction explains little for all its power.
    energies = (ratios - 1) / torch.where(scan.spare > 1, 1, scan.expected)
    return (is_significant & (energies > STRONG * strongest)).any(1)


def _has_rival(scan: Scan, clutter: Clutter, snapshots: Tensor) -> Tensor:
    """Return whether some source would fit nearly as well in another lobe, ``(B,)``."""
    answer, sensors = scan.answer, scan.residual.shape[1]
    reach = (2 * clutter.glint).clamp(_SAME_LOBE, _SAME_CLOUD)[:, None]
    rivals = scan.rival_ratios() * (scan.squared_distances(answer.spots) > reach.square())
    own, best = log_likelihood(scan.own_ratios()), log_likelihood(rivals.amax(1))
    # A rival has no gains fitted for it, and no fine place.
    handicap = scan.directions.straddle * (scan.spare > 1) + answer.gain_error * (
        1 + _NEARLY / sensors
    )
    loss = snapshots * (own * (1 - handicap) - best) / clutter.level
    # Where few numbers are left to show the noise, Student's distribution is wider.
    freedom = snapshots * scan.spare.clamp(min=1)
    return (scan.found & (loss < freedom * (_NEARLY / freedom).expm1())).any(1)


def _anywhere(scan: Scan) -> float:
    """Return the log-likelihood that noise seldom reaches in any direction."""
    return math.log(max(scan.directions.beams, 1) / _CHANCE)


def _structure(scan: Scan, snapshots: Tensor) -> Tensor:
    """Return how far the residual's covariance is from the noise beyond chance, ``(B, 1)``."""
    gram, spare = scan.residual.mH @ scan.residual, scan.spare.clamp(min=1)
    total = gram.diagonal(0, 1, 2).real.sum(1, keepdim=True)
    distance = squared_magnitude(gram).sum((1, 2))[:, None] - 2 * total + spare
    # Each entry adds 1 / L, and their sum has a deviation of sqrt(2) spare / L.
    chance = (total / spare).clamp(min=1).square() * (spare + 6) * spare / snapshots
    return (distance - chance).clamp(min=0).sqrt() * (scan.spare > 1)


def _is_negligible(capture: Capture) -> bool:
    """Whether what was removed is known to be under 1 % of any sample's power."""
    assert capture.removed is not None
    removed = capture.removed.diagonal(0, 1, 2).real.sum(1)
    return is_known_false(removed > 0.01 * squared_magnitude(capture.factor).sum((1, 2)))


def _removed_a_wave(scan: Scan, removed: Tensor, snapshots: Tensor) -> Tensor:
    """Return whether what was taken for an offset or for impulses may have been a source.

    It must be strong, and closer to a plane wave than a random vector would be. The more it
    outweighs the sources, the less close, so that with no source any direction is reason to doubt.
    """
    (heard, total), strongest = scan.removed_beams(removed), scan.strongest
    left = (1 - heard / total.clamp(min=1e-30)).clamp(min=1e-12)
    lead = (heard / (strongest + 1e-30)).clamp(min=1)
    is_plane = 1.5 * lead.log() - (scan.spare - 1) * left.log() > _anywhere(scan)
    stands_out = snapshots * log_likelihood(1 + heard) > _anywhere(scan)
    return (stands_out & (heard > STRONG * strongest) & is_plane).any(1)


def _is_misshapen(scan: Scan, capture: Capture) -> Tensor:
    """Return whether the waves do not have the responses that the answer gives them, ``(B,)``.

    Then much of the residual follows the sources' waveforms. Or, where there are too few snapshots
    to see that, the answer has imitated errors of phase by coherent sources or by noise. Either
    would give the sensors' powers fringes, which errors of phase do not.
    """
    factor, columns, snapshots = capture.factor, scan.answer.columns, capture.snapshots[:, 0]
    sensors, signals = factor.shape[1], scan.waveforms(factor)
    residual, powers = factor - columns @ signals, squared_magnitude(factor).sum(2)
    whole, noise = powers.mean(1), squared_magnitude(residual).sum(2).mean(1)
    covariance = signals @ signals.mH
    sent = covariance.diagonal(0, 1, 2).real + 1e-30
    following = (squared_magnitude(residual @ signals.mH).mean(1) / sent).amax(1)
    is_bent = following - noise / snapshots * -math.log(_CHANCE) > STRONG * (whole - noise).clamp(
        min=0
    )

    gram = columns.mH @ columns / sensors
    norms = gram.diagonal(0, 1, 2).real + 1e-30
    both = norms[..., None] * norms[:, None]
    resolved = (1 - squared_magnitude(gram) / both).square()
    fringes = (squared_magnitude(covariance) * both * resolved).sum((1, 2))
    fringes = fringes + (2 * whole - noise) * noise / snapshots * (noise > _BENT * whole)
    # On few sensors, noise is often even by chance.
    is_flat = (powers - whole[:, None]).square().mean(1) < _FLAT * (1 - 3 / sensors) * fringes
    return (is_bent | (is_flat & (fringes > _RIPPLE * whole.square()))) & (scan.spare[:, 0] > 1)


def _are_harmonics(scan: Scan, head: Tensor, snapshots: Tensor) -> Tensor:
    """Return which sources' signals ``(B, K)`` are made from the strongest one's.

    An imbalance of I and Q makes its conjugate, and their clipping the cube of that. On a line both
    are perfect plane waves.
    """
    signals, first = scan.waveforms(head), scan.energies.argmax(1, keepdim=True)
    main = signals.gather(1, first[..., None].expand(-1, -1, head.shape[2]))
    image = main.conj()
    harmonics = torch.cat([image, image * image * image / (squared_magnitude(main) + 1e-30)], 1)

    def novel(rows: Tensor) -> Tensor:
        """A steady or keyed signal is its own harmonic, and its echo is no distortion."""
        rest = rows - (rows @ main.mH) / _energy(main) * main
        return rest * (_energy(rest) + 0.1 * _energy(rows)).rsqrt()

    coherence = squared_magnitude(novel(signals) @ novel(harmonics).mH).amax(2)
    least = (2 * -math.log(_CHANCE) / snapshots).clamp(min=STRONG)
    return coherence > least


def _energy(rows: Tensor) -> Tensor:
    return squared_magnitude(rows).sum(2, keepdim=True) + 1e-30

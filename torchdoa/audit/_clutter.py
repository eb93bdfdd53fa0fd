"""Power that is left in the beams around a source, as from echoes or a wavefront out of focus."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchdoa.audit._scan import Scan, log_likelihood
from torchdoa.dictionaries import squared_magnitude

# The radii of the windows, in radians of phase. A beam is 1.8 wide.
_RADII = 4.0, 12.0, 36.0
# With fewer beams than this in view, no window differs from the whole.
_FEWEST_BEAMS = 12
# This much log-likelihood, which white noise reaches in a few per cent, widens the error bars.
_LIKELY = 2.0
# To doubt "no source" takes this much less than to find one. Noise then does so in 1 to 2 %.
HINT = 3.3


class Clutter(NamedTuple):
    """Each field is ``(B, K)``. A sample with no source has one entry for its highest beam."""

    level: Tensor  # the power in the beams nearby over that in all, or 1 if chance explains it
    spreads: Tensor  # the rms width of the source with its clutter, in radians of phase, if certain
    glint: Tensor  # the standard error that this adds, likewise
    distinct: Tensor  # whether the source passes a cell-averaging CFAR test against its clutter


def clutter_of(scan: Scan, snapshots: Tensor, chance: float) -> Clutter:
    """Average the beams in windows about each source, and take the most significant."""
    found, directions = scan.found, scan.directions
    if directions.beams < _FEWEST_BEAMS:
        nothing = torch.zeros_like(scan.energies)
        return Clutter(nothing + 1, nothing, nothing, found)
    is_empty = ~found.any(1, keepdim=True)
    highest = directions.spots[scan.heard.argmax(1)][:, None]
    centres = torch.where(is_empty[..., None], highest, scan.answer.spots)
    mean = squared_magnitude(scan.residual).sum((1, 2))[:, None] / scan.spare.clamp(min=1) + 1e-30
    share = min(directions.beams / scan.heard.shape[1], 1)  # of a beam, for each direction
    squares = scan.squared_distances(centres)
    heard, expected = scan.heard * (share / mean), scan.expected * share
    own = scan.energies / mean
    apart = (centres[:, :, None] - centres[:, None]).square().sum(3)

    windows = []
    for radius in _RADII:
        inside, beside = (squares < radius**2).double(), (apart < radius**2) * own[..., None]
        power, beams = (torch.stack([heard, expected], 1) @ inside).unbind(1)
        level = (power + 1e-9) / (beams + 1e-9)
        # Beams overlap where there are more of them than sensors.
        independent = beams * scan.spare / (beams + scan.spare + 1e-9)
        # Other sources may be peaks of the clutter, but not with more power than it has.
        excess, others = (power - beams).clamp(min=0), beside.sum(1) - own + 1e-30
        taken = (excess / others).clamp(max=1)
        moment = ((heard - expected)[:, None] @ (inside * squares))[:, 0]
        moment, whole = moment + taken * (beside * apart).sum(1), own + excess + taken * others
        significance = independent * snapshots * log_likelihood(level)
        windows.append(torch.stack([significance, level, moment, whole]))
    stacked = torch.stack(windows)
    best = stacked[:, :1].argmax(0, keepdim=True).expand(-1, 4, -1, -1)
    significance, level, moment, whole = stacked.gather(0, best)[0].unbind()

    # The window of a sample with no source was put where the data is strongest.
    anywhere = math.log(directions.beams / chance)
    significance = significance * ((found | is_empty) & (scan.spare > 1))
    is_real = significance > torch.where(is_empty, anywhere, -math.log(chance))
    is_likely = is_real | (significance > torch.where(is_empty, anywhere - HINT, _LIKELY))
    level, whole = torch.where(is_likely, level, 1), whole + 1e-30
    spreads = (moment / whole).clamp(min=0).sqrt() * is_likely
    contrast = snapshots * log_likelihood(scan.own_ratios() / (mean * level))
    distinct = found & (~is_real | (contrast > anywhere))
    glint = spreads * (1 - own / whole) * snapshots.rsqrt()
    return Clutter(level, spreads * is_real, glint, distinct)

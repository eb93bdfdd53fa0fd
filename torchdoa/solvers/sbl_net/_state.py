"""What the layers are given, and what they hand on."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from torch import Tensor

from torchdoa.arrays import Manifold
from torchdoa.modules import mapped
from torchdoa.solvers.sbl_net._mesh import Mesh
from torchdoa.solvers.sbl_net._scans import Scanner

# The lengths of the hidden vectors: of a point of the mesh, of a candidate, and of the whole scene.
POINT, CANDIDATE, SCENE = 16, 40, 32
# How many numbers describe a capture as a whole, and the evidence of one eigenvalue.
SIZES, EIGENVALUE = 14, 12
# The logarithms of powers stay in this range. The data has a power of 1.
LEAST_POWER, MOST_POWER = -24.0, 4.0
# What a field holds until a layer has set it.
_NOT_YET: Any = None


@dataclass(frozen=True, eq=False)
class Evidence:
    """What does not change from layer to layer."""

    manifold: Manifold
    mesh: Mesh
    scanner: Scanner
    covariance: Tensor  # (B, M, M), R with unit trace, in double precision
    unweighted: Tensor  # (B, M, M), the same with every snapshot at its full weight
    offset: Tensor  # (B, M, M), what was taken out of both
    unit: Tensor  # (B,), that trace in the data's units
    snapshots: Tensor  # (B, 1), how many of them are independent
    sizes: Tensor  # (B, SIZES), in the precision of the layers, like all that follow
    eigenvalues: Tensor  # (B, M), descending
    rank: int  # min(M, L), how many of those can show anything
    told: Tensor  # (B,), the number of sources, or 0 if it is not given
    limit: int  # the most sources to report

    @property
    def kurtosis(self) -> Tensor:
        """How far that of the snapshots lies beyond chance, ``(B, 1)``."""
        return self.sizes[:, -1:]

    @property
    def room(self) -> int:
        """K, the number of candidates. A spare one shows whether there may be one more source."""
        return max(self.limit + 1, 4)


class Misfit(NamedTuple):
    """The data R as a model S sees it. Where S = R, every ratio is 1 and its logarithm 0."""

    noise: Tensor  # (B, M), the logarithms of that in S
    inverse: Tensor  # (B, M, M), S^-1
    seen: Tensor  # (B, M, M), S^-1 R S^-1
    common: Tensor  # (B, 1), the logarithm of SBL's factor on all the noise
    own: Tensor  # (B, M), that of each sensor, less the common one
    surprise: Tensor  # (B, M), its size against what chance gives
    level: Tensor  # (B, 1), the mean logarithm of the noise
    statistics: Tensor  # (B, STATISTICS)

    @property
    def floors(self) -> Tensor:
        """The noise power ``(B, M)`` of each sensor after a whole step of SBL."""
        return (self.noise + self.common + self.own).exp()


class Spectrum(NamedTuple):
    """The model S = A diag(powers) A^H + diag(noise) on the mesh. Points come before samples."""

    noise: Tensor  # (B, M), as logarithms
    powers: Tensor  # (N, B), as logarithms
    hidden: Tensor  # (POINT, N, B)
    scene: Tensor  # (B, SCENE)
    ranks: Tensor  # (B, M, EIGENVALUE), what each eigenvalue says for a source of that rank
    intensity: Tensor  # (N, B), the expected number of sources at each point
    diffuse: Tensor  # (N, B), the share of each power that is no source
    fit: Misfit = _NOT_YET  # of the model that the last layer started from


class Candidates(NamedTuple):
    """The model S = sum of power a a^H + level background + diag(noise), off the mesh."""

    places: Tensor  # (B, K, 1 or 2), in degrees and double precision
    bounds: tuple[Tensor, ...]  # the least and the most that each can be
    powers: Tensor  # (B, K), as logarithms
    noise: Tensor  # (B, M), as logarithms
    background: Tensor  # (B, M, M), of unit trace
    level: Tensor  # (B, 1), the logarithm of its power
    hidden: Tensor  # (B, K, CANDIDATE)
    scene: Tensor  # (B, SCENE)
    kept: Tensor  # (B, K), 1 until the count drops a candidate, and then 0
    spectrum: Spectrum  # where they came from
    # From the last step, at the places before it:
    fit: Misfit = _NOT_YET
    variances: Tensor = _NOT_YET  # (B, K, axes), of the places, in radians of phase squared
    rates: Tensor = _NOT_YET  # (B, K, axes), radians of phase per radian of angle
    fitted: Tensor = _NOT_YET  # (B, K), the likeliest powers, for the array's own responses
    # From the count:
    scores: Tensor = _NOT_YET  # (B, K), the log odds that each candidate is a source
    odds: Tensor = _NOT_YET  # (B, K), the log odds that each rank is a source, and not one too many
    overflowed: Tensor = _NOT_YET  # (B,), whether there are more than can be reported

    def narrowed(self, width: int) -> "Candidates":
        """Return the best ``width`` of those that were ranked. The others change no result."""
        best = self.scores.topk(width).indices

        def chosen(values: Tensor) -> Tensor:
            return values.take_along_dim(best if values.ndim == 2 else best[..., None], 1)

        names = (
            "places",
            "bounds",
            "powers",
            "hidden",
            "kept",
            "variances",
            "rates",
            "fitted",
            "scores",
        )
        return self._replace(**{name: mapped(chosen, getattr(self, name)) for name in names})

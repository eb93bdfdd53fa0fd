"""What the beamformers and the subspace methods share."""

import math
from dataclasses import replace
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from torchdoa.arrays import uniform_spacing, unit_vectors
from torchdoa.baselines._averaging import CoArray, mirror_order, smoothed, with_backward
from torchdoa.baselines._eigen import hermitian_eigen
from torchdoa.checks import integer, one_of
from torchdoa.dictionaries import (
    CovarianceDictionary,
    Dictionary,
    Samples,
    SpatialDictionary,
    SteeringDictionary,
    eigenvalue_count,
    root,
    squared_magnitude,
)
from torchdoa.estimates import Estimator, Model, chunk_size, double_atoms, pursue

# With fewer snapshots per sensor than this, the eigenvalues of noise spread too far for MDL.
_SNAPSHOTS_FOR_MDL = 4


class Eigen(NamedTuple):
    """The averaged covariance of P sensors, and the number of sources in it."""

    matrix: Tensor  # (B, P, P), as shares of ``power``
    values: Tensor  # (B, P), its eigenvalues, descending, and raised to the rounding level
    vectors: Tensor  # (B, P, P)
    rank: Tensor  # (B,), how many eigenvalues are more than rounding error
    power: Tensor  # (B,), the trace
    live: Tensor  # (B, P), False for a sensor that gave only zeros
    snapshots: int  # how many vectors were averaged
    sources: Tensor  # (B,)

    @property
    def signal(self) -> Tensor:
        """The leading eigenvectors ``(B, P, K)``, with zeros past each sample's count."""
        width = int(self.sources.max()) if len(self.sources) else 0
        is_signal = torch.arange(width, device=self.sources.device) < self.sources[:, None]
        return self.vectors[..., :width] * is_signal[:, None]

    @property
    def definite(self) -> Tensor:
        """The matrix with its eigenvalues raised.

        Its gradient is that of ``matrix``, which holds where eigenvalues coincide too.
        """
        vectors = self.vectors.detach()
        rebuilt = vectors * self.values.detach()[:, None] @ vectors.mH
        return rebuilt + (self.matrix - self.matrix.detach())


class CovarianceMethod(Estimator):
    """An estimator that works on the eigenvectors of the sample covariance.

    ``MUSIC`` documents the arguments.
    """

    dictionary_types: ClassVar[tuple[type[Dictionary], ...]] = (SteeringDictionary,)
    dictionary: SpatialDictionary

    def __init__(
        self,
        model: Model,
        *,
        forward_backward: bool = False,
        subarray: int | None = None,
        criterion: str = "auto",
    ) -> None:
        super().__init__(model)
        self.forward_backward = bool(forward_backward)
        self.criterion = one_of(criterion, "criterion", ("auto", "mdl", "aic"))
        self.subarray = subarray
        if subarray is not None:
            self.subarray = integer(subarray, "subarray", least=2, most=self.dictionary.sensors)
        if forward_backward or subarray or self._coarray():
            self._refuse_ranges("averaging a covariance")
        if self._coarray() is not None:
            if forward_backward or subarray:
                raise ValueError(
                    "a co-array is averaged already: leave out forward_backward and subarray"
                )
        elif subarray and self._spacing() is None:
            raise ValueError("spatial smoothing needs an ideal ULA along y: leave out subarray")
        elif forward_backward:
            mirror_order(self.dictionary.array)

    def _refuse_ranges(self, what: str) -> None:
        if self.dictionary.ranges is not None:
            raise ValueError(f"{what} needs plane waves: leave out the ranges, or use plain MUSIC")

    def _coarray(self) -> CoArray | None:
        virtual = isinstance(self.dictionary, CovarianceDictionary)
        return CoArray(self.dictionary.array) if virtual else None

    def _spacing(self) -> float | None:
        """Return the step of the real or virtual sensors, if they form a ULA for plane waves."""
        if self.dictionary.ranges is not None:
            return None
        coarray = self._coarray()
        return coarray.spacing if coarray else uniform_spacing(self.dictionary.array)

    def source_limit(self) -> int:
        coarray = self._coarray()
        return (coarray.size if coarray else self.subarray or self.dictionary.sensors) - 1

    def chunk_size(self, samples: Samples) -> int:
        return chunk_size(self.dictionary, self.source_limit() + 1)

    def _subarray_for(self, samples: Samples, num_sources: int | None) -> int | None:
        sources = num_sources or 0
        if self.subarray or samples.nominal_snapshots >= max(sources, 2) or not self._spacing():
            return self.subarray
        return max(self.dictionary.sensors // 2, sources) + 1

    def _averaged(self, samples: Samples, num_sources: int | None) -> tuple[Tensor, int]:
        """Return L times the covariance to work on, and how many vectors it is the mean of."""
        gram, snapshots = samples.gram, samples.nominal_snapshots
        if coarray := self._coarray():
            if num_sources is None:
                raise ValueError("MDL and AIC do not hold on a co-array: give num_sources")
            return coarray.covariance(gram), snapshots * coarray.size
        if size := self._subarray_for(samples, num_sources):
            gram, snapshots = smoothed(gram, size), snapshots * (gram.shape[1] - size + 1)
            if self.forward_backward or not self.subarray:
                return (gram + gram.flip(1, 2).conj()) / 2, 2 * snapshots
        elif self.forward_backward:
            return with_backward(gram, mirror_order(self.dictionary.array)), 2 * snapshots
        return gram, snapshots

    def _decompose(self, samples: Samples, num_sources: int | None) -> Eigen:
        gram, snapshots = self._averaged(samples, num_sources)
        energies = gram.diagonal(0, 1, 2).real
        total = energies.sum(1)
        live = energies > 1e-12 * total[:, None]
        shares = gram * (1 / torch.where(total > 0, total, 1))[:, None, None]
        matrix = _revived(shares, live)
        floor = _rounding_level(samples, total.detach() / samples.weight)
        values, vectors = hermitian_eigen(matrix, floor)
        values = values.flip(1).clamp(min=floor)
        if num_sources is None:
            count = self._count(samples, values[:, :snapshots], snapshots)
        else:
            count = torch.full_like(total, num_sources, dtype=torch.long)
        power = total / samples.weight
        rank = (values > floor).sum(1)
        return Eigen(
            matrix, values, vectors.flip(2), rank, power, live, snapshots, count * (total > 0)
        )

    def _count(self, samples: Samples, values: Tensor, snapshots: int) -> Tensor:
        sensors = self.dictionary.sensors
        if self.criterion == "auto" and samples.nominal_snapshots < _SNAPSHOTS_FOR_MDL * sensors:
            with torch.no_grad():
                # A copy keeps the factor made here, which has no gradient, out of later use.
                count = pursue(self.dictionary, replace(samples), None).peaks.found.sum(1)
            return count.clamp(max=self.source_limit())
        if values.shape[1] == 1:
            raise ValueError(
                "one snapshot has no eigenvalues to compare: give num_sources or criterion='auto'"
            )
        # Subarrays overlap, so they are no independent snapshots.
        independent = min(snapshots, samples.nominal_snapshots * (1 + self.forward_backward))
        criterion = "aic" if self.criterion == "aic" else "mdl"
        return eigenvalue_count(values, max(independent, values.shape[1]), criterion)

    def _steering(self, samples: Samples, size: int) -> tuple[Tensor, Tensor]:
        """Return the unit-norm responses ``(P, N)`` of the sensors in use, and their |a|^2."""
        if coarray := self._coarray():
            sines = unit_vectors(self.dictionary.grid.double(), self.dictionary.elevations)[:, 1]
            index = torch.arange(size, device=sines.device)
            columns = torch.exp(2j * math.pi * coarray.spacing * (index[:, None] * sines))
        else:
            atoms = double_atoms(self.dictionary, samples)
            if size == self.dictionary.sensors:
                return atoms.matrix, atoms.gains.square()
            columns = atoms.matrix[:size] * atoms.gains
        energies = squared_magnitude(columns).sum(0)
        return columns / root(energies), energies


def _rounding_level(samples: Samples, trace: Tensor) -> Tensor:
    """Return the share ``(B, 1)`` of the trace below which an eigenvalue is rounding error."""
    if not samples.is_covariance or samples.dtype != torch.complex64:
        return torch.full_like(trace[:, None], 1e-12)
    # Near underflow, entries are multiples of the smallest number and lose their digits.
    quantum = samples.values.shape[1] * 2.0**-149
    return (quantum / trace.where(trace > 0, 1)[:, None]).clamp(min=3e-7)


def _revived(covariance: Tensor, live: Tensor) -> Tensor:
    """Give dead sensors the least noise of the others, or all noise would pass for sources."""
    if live.all():
        return covariance
    dead = (~live).sum(1, keepdim=True).clamp(max=live.shape[1] - 1)
    floor = torch.linalg.eigvalsh(covariance.detach()).gather(1, dead)
    return covariance + (floor * ~live).diag_embed()

"""Derivatives of the sources, from Newton steps of length zero in torch at the optimum."""

import numpy as np
import torch
from torch import Tensor

from torchdoa.arrays import Manifold
from torchdoa.dictionaries import Samples, squared_magnitude
from torchdoa.fitting import implicit, jacobian_by_differences, pseudo_solver
from torchdoa.robust._findings import Findings
from torchdoa.robust._layout import Layout

_STEP = 1e-4  # radians of phase, of the differences that give the Hessian


def with_gradients(
    manifold: Manifold,
    layout: Layout,
    samples: Samples,
    findings: Findings,
    idle: np.ndarray | None,
) -> dict[str, Tensor]:
    """Return the fields of the sources that are differentiable in the data and the manifold.

    The directions minimise a least-squares cost, with the gains and the noise's colour held as they
    were fitted. So their gradient is -H^-1 times that of the cost's slope.
    """
    sources = findings.sources
    device, (size, width, _) = samples.values.device, sources.points.shape
    axes = [min(axis, 2) for axis in layout.searched]

    def tensor(values: np.ndarray) -> Tensor:
        return torch.from_numpy(np.ascontiguousarray(values)).to(device)

    used = tensor(np.arange(width) < sources.count[:, None])
    points = tensor(sources.points).where(used[..., None], 0)
    gains = tensor(findings.sensor_gains)[..., None] * used[:, None]
    whiteners = findings.whiteners(np.arange(size), idle)
    # At this scale, whitening leaves white noise as it is.
    largest = np.abs(whiteners).max(tuple(range(1, whiteners.ndim)), keepdims=True)
    whitener = tensor(whiteners / np.maximum(largest, 1e-300))

    def whitened(values: Tensor) -> Tensor:
        return whitener[..., None] * values if whitener.ndim == 2 else whitener @ values

    data = whitened(samples.factor)

    def fitted(points: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        further = [points[..., axis] if axis in axes else None for axis in (1, 2)]
        responses, derivatives = manifold.slopes(points[..., 0], *further)
        atoms = whitened(gains * responses)
        gram = atoms.mH @ atoms
        inverse = torch.linalg.inv(gram + (1e-14 * gram.diagonal(0, 1, 2) + ~used).diag_embed())
        amplitudes = inverse @ (atoms.mH @ data)
        residual = data - atoms @ amplitudes
        pulls = residual.conj() @ amplitudes.mT
        slopes = [-(whitened(gains * change) * pulls).real.sum(1) for change in derivatives]
        cost = squared_magnitude(residual).sum((1, 2))
        return (
            torch.stack(slopes, dim=2).flatten(1),
            amplitudes,
            cost,
            inverse.diagonal(0, 1, 2).real,
        )

    def moved(step: Tensor) -> Tensor:
        return points.index_add(2, tensor(np.array(axes)), step.view(size, width, len(axes)))

    def slope(step: Tensor) -> Tensor:
        return fitted(moved(step))[0]

    if width:
        lengths = np.array([57.3, 57.3, 1 / (1 + layout.radius)])[axes] * (_STEP / layout.sharpness)
        still = points.new_zeros(size, width * len(axes))
        hessian = jacobian_by_differences(slope, still, tensor(np.tile(lengths, width)))
        # A source at an edge of the grid, or one that is far, stays there.
        where = findings.directions
        inside = (np.abs(where[..., :2, None] - layout.bounds.T) > 1e-5).all(3)
        free = tensor(np.c_[inside, where[..., 3:] > 0][..., axes]) & used[..., None]
        points = moved(implicit(still, slope, pseudo_solver(hessian, free.flatten(1), rtol=1e-11)))
    _, amplitudes, residual, noise_gains = fitted(points)
    noise = residual * tensor(sources.noise_power / np.maximum(sources.residual, 1e-300))
    powers = squared_magnitude(amplitudes).sum(2) / samples.weight - noise[:, None] * noise_gains
    changes = {
        "amplitudes": amplitudes,
        "residual": residual,
        "noise_power": noise,
        "powers": powers,
    }
    return {"points": points} | {
        name: tensor(getattr(sources, name)) + (value - value.detach())
        for name, value in changes.items()
    }

"""Estimation of signal parameters by rotational invariance."""

import torch
from torch import Tensor

from torchdoa.baselines._subspace import LineMethod


class ESPRIT(LineMethod):
    """Total least-squares ESPRIT on a ULA (Roy and Kailath 1989).

    The signal subspace without its last row, U_1, and without its first, U_2, obey U_1 Psi = U_2,
    and the eigenvalues of Psi are exp(j 2 pi d sin az). The spectrum has each power at the grid
    point nearest to its source.

    The arguments are those of ``MUSIC``.
    """

    def _phase_steps(self, signal: Tensor, live: Tensor) -> Tensor:
        count = signal.shape[2]
        intact = live[:, :-1] & live[:, 1:]
        shifted = torch.cat([signal[:, :-1], signal[:, 1:]], dim=2) * intact[..., None]
        null = torch.linalg.eigh(shifted.mH @ shifted).eigenvectors[..., :count]
        rotation = -null[:, :count] @ torch.linalg.pinv(null[:, count:])
        return torch.linalg.eigvals(rotation).angle()

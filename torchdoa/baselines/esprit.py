"""Estimation of signal parameters by rotational invariance."""

import torch
from torch import Tensor

from torchdoa.baselines._eigen import general_eigenvalues, hermitian_eigen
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
        rounding = signal.real.new_full((len(signal), 1), 1e-12)
        null = hermitian_eigen(shifted.mH @ shifted, rounding)[1][..., :count]
        rotation = -null[:, :count] @ torch.linalg.pinv(null[:, count:], atol=1e-8)
        return general_eigenvalues(rotation).angle()

"""From the last layer's candidates to powers in the data, and to the audit."""

import torch
from torch import Tensor

from torchdoa.audit import Answer, Capture, Clutter, Directions, audit
from torchdoa.dictionaries import Samples, least_squares, squared_magnitude
from torchdoa.solvers.sbl_net._conditioning import is_conditioned, loaded
from torchdoa.solvers.sbl_net._state import Candidates, Evidence

# The audit looks for harmonics in this many snapshots, if there are at least that many.
_HEAD, _FEWEST = 64, 32
_MOST_DIFFUSE = 1.5  # times the power of the sources


@torch.no_grad()
def audited(
    samples: Samples, evidence: Evidence, state: Candidates, columns: Tensor, powers: Tensor
) -> tuple[Tensor, Clutter]:
    """Return the doubts about sources with responses ``(B, M, K)``, and their clutter."""
    mesh, removed, head = evidence.mesh, None, None
    factor = samples.factor * (samples.weight * evidence.unit).rsqrt()[:, None, None]
    if is_conditioned(samples):
        factor = torch.linalg.cholesky_ex(evidence.covariance).L
        removed = evidence.unweighted + evidence.offset - evidence.covariance
    if not samples.is_covariance and samples.weight >= _FEWEST:
        head = samples.values[..., :_HEAD].to(factor.dtype) * evidence.unit.rsqrt()[:, None, None]
    # A sensor that has failed cannot show what the sources send it.
    heard = evidence.covariance.diagonal(0, 1, 2).real
    sent = (squared_magnitude(columns) * powers[:, None]).sum(2)
    columns = columns * (2 * heard / sent.clamp(min=1e-30)).clamp(max=1).sqrt()[..., None]
    powers = powers * state.kept
    # Anything can hide in a diffuse field, so it may explain only so much.
    level = state.level.double().exp().minimum(_MOST_DIFFUSE * sent.sum(1, keepdim=True))
    # In few snapshots its shape is only that of the sources' own errors.
    shaped = (evidence.snapshots / (evidence.snapshots + factor.shape[1])).double()
    floors = state.fit.floors + level * (1 - shaped) / factor.shape[1]
    noise = state.background * (level * shaped)[..., None] + floors.diag_embed()
    whitener = torch.linalg.inv_ex(torch.linalg.cholesky_ex(noise).L).inverse
    answer = Answer(columns, powers, mesh.embedded(state.places), whitener)
    tried = Directions(evidence.scanner.rows, mesh.embedded(mesh.places), mesh.cells, mesh.straddle)
    return audit(Capture(factor, evidence.snapshots.double(), removed, head), answer, tried)


def powers_and_noise(
    columns: Tensor, covariance: Tensor, fitted: Tensor, floors: Tensor
) -> tuple[Tensor, Tensor]:
    """Return the powers ``(B, K)`` by least squares, less the noise in that fit, and the noise.

    That needs fewer sources than sensors. Else the layers' ``fitted`` powers and ``floors`` stand.
    """
    found = squared_magnitude(columns).sum(1) > 0
    spare, inverse = columns.shape[1] - found.sum(1), _pseudo_inverse(columns)
    heard = inverse @ covariance
    rest = covariance.diagonal(0, 1, 2).real.sum(1) - (heard * columns.mT).real.sum((1, 2))
    noise = torch.where(spare > 0, rest.clamp(min=0) / spare.clamp(min=1), floors.mean(1))
    whole = (heard * inverse.conj()).real.sum(2)
    # A faint source can come out under the noise, but was found, so it keeps some power.
    powers = (whole - noise[:, None] * squared_magnitude(inverse).sum(2)).maximum(whole / 100)
    return torch.where(spare[:, None] > 0, powers, fitted), noise


def cost(signal: Tensor, noise: Tensor, covariance: Tensor) -> Tensor:
    """Return log det S + tr(S^-1 R), ``(B,)``, for S = signal + noise I."""
    identity = torch.eye(signal.shape[1], dtype=torch.float64, device=signal.device)
    factor = torch.linalg.cholesky_ex(loaded(signal + noise[:, None, None] * identity)).L
    misfit = torch.cholesky_solve(covariance, factor).diagonal(0, 1, 2).real
    return (2 * factor.diagonal(0, 1, 2).real.log() + misfit).sum(1)


def _pseudo_inverse(columns: Tensor) -> Tensor:
    identity = torch.eye(columns.shape[1], dtype=torch.float64, device=columns.device)
    return least_squares(columns, identity.to(columns.dtype)[None])

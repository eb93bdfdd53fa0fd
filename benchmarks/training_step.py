"""One training step of 16 FISTA layers against the same network written on complex tensors."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

import torchdoa as td
from benchmarks.common import Row, best_time
from torchdoa.training import Loss, SourceScenes

LAYERS, BATCH, RATIO, WIDTH = 16, 64, 0.1, 2.0
GRID = torch.arange(-90.0, 91.0)


class PlainFISTA(nn.Module):
    """The layers as they are usually written, with the same four schedules."""

    def __init__(self, sensors: int) -> None:
        super().__init__()
        phases = torch.pi * torch.arange(sensors)[:, None] * GRID.deg2rad().sin()
        self.matrix = torch.exp(1j * phases) / sensors**0.5
        self.lipschitz = torch.linalg.matrix_norm(self.matrix, 2) ** 2
        self.log_factors = nn.Parameter(torch.zeros(4, LAYERS))

    def forward(self, y: Tensor) -> Tensor:
        """Return the row norms ``(B, N)`` of X."""
        a, t = self.matrix, 1.0
        correlations = a.mH @ y
        lam = RATIO * torch.linalg.vector_norm(correlations, dim=2, keepdim=True).amax(1, True)
        x = z = torch.zeros_like(correlations)
        for step, threshold, slope, momentum in self.log_factors.exp().T:
            step = step / self.lipschitz
            moved = z + step * (a.mH @ (y - a @ z))
            norms = torch.linalg.vector_norm(moved, dim=2, keepdim=True)
            soft = (1 - step * threshold * lam / norms).relu()
            x, before = moved * (slope * soft).clamp(max=1), x
            t, earlier = (1 + (1 + 4 * t * t) ** 0.5) / 2, t
            z = x + momentum * (earlier - 1) / t * (x - before)
        return torch.linalg.vector_norm(x, dim=2)


def plain_loss(amplitudes: Tensor, angles: Tensor, powers: Tensor) -> Tensor:
    def blur(heights: Tensor, places: Tensor) -> Tensor:
        kernel = (-0.5 * ((GRID - places[..., None]) / WIDTH).square().clamp(max=50)).exp()
        return nn.functional.normalize((heights[:, None] @ kernel)[:, 0])

    return (blur(amplitudes, GRID) - blur(powers.sqrt(), angles)).square().sum(1).mean()


def time_step(module: nn.Module, forward: Callable[[], Tensor]) -> tuple[float, float]:
    """Return the time of the fastest step of Adam, and the loss in the twentieth."""
    optimizer = torch.optim.Adam(module.parameters(), lr=0.01)

    def step() -> float:
        optimizer.zero_grad()
        value = forward()
        value.backward()
        optimizer.step()
        return value.item()

    losses = [step() for _ in range(20)]
    return best_time(step, repeats=19)[0], losses[-1]


def run() -> list[Row]:
    array = td.ULA(8)
    batch = SourceScenes(array=array).training_batch(0, BATCH, seed=0)
    dictionary, loss = td.SteeringDictionary(array, GRID), Loss(spectrum=1, width=WIDTH)
    net = td.FISTA(dictionary, iterations=LAYERS, tol=0, lam_ratio=RATIO, learnable=True)
    plain = PlainFISTA(array.sensors)
    ours, our_loss = time_step(net, lambda: loss(net(batch.data, 2), batch, dictionary).mean())
    theirs, their_loss = time_step(
        plain, lambda: plain_loss(plain(batch.data), batch.angles, batch.powers)
    )
    accuracy = f"loss at step 20: {our_loss:.3f}; {their_loss:.3f}"
    work = "one training step of 16 layers, batch 64"
    peer = "a plain complex-tensor torch unrolling"
    return [Row(work, peer, ours / BATCH, theirs / BATCH, 3, accuracy)]

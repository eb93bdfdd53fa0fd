"""Sparse Bayesian learning."""

from typing import Any

import torch
from torch import Tensor, nn

from torchdoa.checks import number, one_of
from torchdoa.dictionaries import Problem, Samples, squared_magnitude
from torchdoa.estimates import DYNAMIC_RANGE_DB, Model, live_sensors, passes_on, pursue
from torchdoa.solvers._powers import LEAST_NOISE, Belief, PowerSolver
from torchdoa.unrolling import Layer


class _Unset(int):
    """The default number of iterations, which is not meant as a number of layers."""


_UNSET = _Unset(2000)


class SBL(PowerSolver):
    """Sparse Bayesian learning for many snapshots (Nannuru et al. 2019).

    Row n of X is Gaussian with power gamma_n, so Y has the covariance S = A diag(gamma) A^H +
    sigma^2 I. The powers that maximise the evidence are a fixed point of

        gamma_n <- gamma_n (a_n^H S^-1 R S^-1 a_n) / (a_n^H S^-1 a_n),

    and form the spectrum. ``objective`` is log det S + tr(S^-1 R). Without ``num_sources`` or
    ``min_peak``, the strongest peaks are kept while they pass the test of ``OMP``. Layers learn
    ``step``, an exponent on that ratio, and ``noise``, a factor on sigma^2.

    Args:
        model: an array, a ``SteeringDictionary`` or a ``MatrixDictionary``.
        iterations: the most iterations, or the number of layers, which is 8 unless given.
        tol: a sample stops when the relative l1 change of gamma falls to this.
        dynamic_range_db: a peak that explains this much less than the first is not counted.
        lam: sigma^2, the noise power per sensor, if it is known.
        noise_from: where it is not, ``"pursuit"`` takes the power that ``OMP`` leaves unexplained.
            ``"evidence"`` multiplies it by tr(S^-1 R S^-1) / tr(S^-1) in each iteration. That
            suits layers, and is faster, but falls too low in a long run.
        coloured_noise: learn the covariance of the noise, in place of I.

    The other arguments are those of ``Solver``.
    """

    default_iterations = int(_UNSET)
    default_layers = 8
    default_tol = 1e-3

    @passes_on(PowerSolver)
    def __init__(
        self,
        model: Model,
        *,
        iterations: int | None = _UNSET,
        tol: float | None = default_tol,
        dynamic_range_db: float = DYNAMIC_RANGE_DB,
        noise_from: str = "pursuit",
        coloured_noise: bool = False,
        **settings: Any,
    ) -> None:
        iterations = None if iterations is _UNSET else iterations
        super().__init__(model, iterations=iterations, tol=tol, **settings)
        self.dynamic_range_db = number(dynamic_range_db, "dynamic_range_db")
        self.noise_from = one_of(noise_from, "noise_from", ("pursuit", "evidence"))
        self.coloured_noise = bool(coloured_noise)
        if coloured_noise:
            if not self.learnable:
                raise ValueError("coloured_noise is learned: give learnable=True as well")
            sensors = self.dictionary.sensors
            self.noise_mixing = nn.Parameter(torch.zeros(2, sensors, sensors))

    def update(self, belief: Belief, layer: Layer) -> Belief:
        fit, noise = self.fit(belief, layer), belief.noise
        powers = self.rescaled(belief, fit.seen / fit.expected, fit, layer)
        if self.noise_from == "evidence" and not layer.lam_given:
            mixing = layer.factors.get("mixing")
            whitened = fit.whitened if mixing is None else mixing.mH @ fit.whitened
            inverse = fit.inverse if mixing is None else fit.inverse @ layer.colour
            seen = squared_magnitude(whitened).sum((1, 2))
            expected = inverse.real.diagonal(0, 1, 2).sum(1).clamp(min=1e-15)
            noise = (noise * (seen / expected)[:, None]).clamp(min=LEAST_NOISE / inverse.shape[1])
        return belief._replace(powers=powers, noise=noise)

    def first_noise(self, samples: Samples, num_sources: int | None) -> Tensor:
        if self.noise_from == "evidence":
            return super().first_noise(samples, num_sources)
        greedy = pursue(
            self.dictionary, samples, num_sources, dynamic_range_db=self.dynamic_range_db
        )
        live = live_sensors(self.dictionary, samples)
        spare = (live.sum((1, 2)) - greedy.peaks.found.sum(1)).clamp(min=1)
        return greedy.misfit / torch.where(samples.energy > 0, samples.energy, 1) / spare

    def factors(self, problem: Problem) -> dict[str, Any]:
        """Add the noise's covariance W W^H, with W = I + ``noise_mixing``."""
        if not self.coloured_noise:
            return super().factors(problem)
        real, imag = self.noise_mixing.double()
        mixing = torch.complex(real + torch.ones_like(real[0]).diag_embed(), imag)
        return super().factors(problem) | {"mixing": mixing, "colour": mixing @ mixing.mH}

"""Iterative soft thresholding with learned matrices."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from torchdoa.arrays import uniform_spacing
from torchdoa.checks import MAX_DICTIONARY_ENTRIES, integer, one_of
from torchdoa.dictionaries import Atoms, Problem, SpatialDictionary, SteeringDictionary
from torchdoa.estimates import Model, passes_on
from torchdoa.solvers.ista import ISTA
from torchdoa.unrolling import Layer, Learnable, Request, soft_threshold

# As a share of |A|^2. A narrow grid leaves A A^H nearly singular, and its inverse all noise.
_RIDGE = 1e-3


class LISTA(ISTA):
    """ISTA with learned matrices (Gregor and LeCun 2010). Untrained, each structure is ``ISTA``.

        X <- soft(X + step W^H (Y - A X), step lam)

    Layers learn ``weights``, and the ``step``, ``threshold`` and ``slope`` of ``ISTA``. Unlike
    ``ISTA``, it keeps a dead sensor in the fit wherever the weights have a row for it.

    Args:
        structure: what ``weights`` are.

            - ``"tied"``: W = A + weights, one matrix for all layers (LISTA-CP, Chen et al. 2018).
            - ``"untied"``: the same, with a matrix for each layer.
            - ``"analytic"``: ALISTA (Liu et al. 2019), whose matrix V minimises |V^H A|_F subject
              to v_n^H a_n = |a_n|^2. Each layer learns one number: W = A + weight (V - A).
            - ``"toeplitz"``: on a uniform line (Fu et al. 2021), X + step (W^H Y - T X). W tapers
              the sensors of A, and T_nm is a learned function of sin(angle_n) - sin(angle_m), so a
              Toeplitz matrix if the sines are evenly spaced. Each layer has 3 M complex weights.

    The other arguments are those of ``ISTA``, but ``learnable`` is on by default.

    >>> import torchdoa as td
    >>> net = td.LISTA(td.ULA(8), iterations=10, structure="toeplitz")
    >>> sum(values.numel() for values in net.parameters())
    510
    """

    other_learnables = ("weights",)

    @passes_on(ISTA)
    def __init__(
        self, model: Model, *, structure: str = "tied", learnable: Learnable = True, **settings: Any
    ) -> None:
        super().__init__(model, learnable=learnable, **settings)
        self.structure = one_of(structure, "structure", ("tied", "untied", "analytic", "toeplitz"))
        layers = self.iterations if self.learnable and structure != "tied" else 1
        shape = (layers, *self._matrix_shape())
        if structure == "analytic":
            shape = (layers,)
        elif structure == "toeplitz":
            self._spacing, shape = self._line_spacing(), (layers, 2, 3 * self.dictionary.sensors)
        integer(math.prod(shape), "the number of weights", most=MAX_DICTIONARY_ENTRIES)
        self.weights = nn.Parameter(torch.zeros(shape)) if self.learns("weights") else None

    def update(self, x: Tensor, layer: Layer) -> Tensor:
        step = layer.step / layer.lipschitz
        moved = layer.learned.descend(x, layer.atoms.residual(x, layer.y), step)
        if "line" in layer.factors:
            line, tapered = layer.line
            moved = tapered.descend(moved, line.apply(x), -step)
        return soft_threshold(moved, *self.thresholding(layer, step))

    def factors(self, problem: Problem) -> dict[str, Any]:
        """Add W for each layer, as ``learned``."""
        atoms, factors = problem.atoms, super().factors(problem)
        if self.weights is None:
            return factors | {"learned": atoms}
        weights = self.weights.to(problem.y.dtype)
        if self.structure == "analytic":
            changes = weights[:, None, None] * (analytic_matrix(atoms) - atoms.matrix)
        else:
            changes = torch.complex(*weights.unbind(1)) if atoms.parts == 2 else weights[:, 0]
        if self.structure == "toeplitz":
            sensors, line = atoms.matrix.shape[0], self._long_line(atoms)
            tapered = changes[:, sensors:, None] * line.matrix
            factors["line"] = [(line, Atoms(matrix, atoms.gains)) for matrix in tapered.unbind()]
            changes = changes[:, :sensors, None] * atoms.matrix
        matrices = (atoms.matrix + changes).unbind()
        return factors | {"learned": [Atoms(matrix, atoms.gains) for matrix in matrices]}

    def _is_as_given(self, request: Request) -> bool:
        # The weights have a row for every sensor.
        shaped = self.weights is not None and self.structure != "analytic"
        return shaped or super()._is_as_given(request)

    @torch.no_grad()
    def _matrix_shape(self) -> tuple[int, ...]:
        """Return (parts, D, N). Building A would let a small saved file ask for gigabytes."""
        dictionary, grid = self.dictionary, self.dictionary.grid
        if isinstance(dictionary, SpatialDictionary) and not dictionary.is_custom:
            column = dictionary.columns_for(grid[:1], None)
            return 1 + column.is_complex(), len(column), len(grid)
        atoms = dictionary.atoms(torch.complex128, grid.device)
        return atoms.parts, *atoms.matrix.shape

    def _line_spacing(self) -> float:
        dictionary, points, spacing = self.dictionary, self.dictionary.points, None
        azimuth_alone = points.elevations is None and points.ranges is None
        if isinstance(dictionary, SteeringDictionary) and azimuth_alone:
            spacing = uniform_spacing(dictionary.array)
        if spacing is None:
            raise ValueError(
                "structure='toeplitz' needs the snapshots of an ideal uniform line, such as "
                "ULA(8): use 'tied' for any other model"
            )
        return spacing

    def _long_line(self, atoms: Atoms) -> Atoms:
        """Return the responses V of a line twice as long: T is W^H A + V^H diag(weights) V."""
        sensors, grid = atoms.matrix.shape[0], self.dictionary.grid.double()
        places = torch.arange(2 * sensors, device=grid.device) - sensors // 2
        phases = 2 * math.pi * self._spacing * (places[:, None] * grid.deg2rad().sin())
        waves = torch.complex(phases.cos(), phases.sin()) / sensors**0.5
        first = atoms.matrix[:1] * sensors**0.5
        return Atoms(waves.to(atoms.matrix.dtype) * first, atoms.gains)


def analytic_matrix(atoms: Atoms) -> Tensor:
    """Return ALISTA's V, ``(D, N)``: the columns (A A^H)^-1 a_n, scaled to v_n^H a_n = |a_n|^2."""
    matrix = atoms.matrix
    ridge = (_RIDGE * atoms.lipschitz).expand(matrix.shape[0]).diag_embed()
    duals = torch.linalg.solve_ex(matrix @ matrix.mH + ridge, matrix).result
    overlaps = (duals.conj() * matrix).real.sum(0)
    return duals * (atoms.norms.square() / torch.where(overlaps > 0, overlaps, 1))

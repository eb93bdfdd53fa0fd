"""The iterative adaptive approach."""

from typing import Any

from torchdoa.checks import number
from torchdoa.dictionaries import squared_magnitude
from torchdoa.estimates import DYNAMIC_RANGE_DB, Model, passes_on
from torchdoa.solvers._powers import LEAST_NOISE, LEAST_POWER, Belief, PowerSolver
from torchdoa.unrolling import Layer


class IAA(PowerSolver):
    """The iterative adaptive approach (Yardibi et al. 2010), which works from one snapshot.

    Each grid point's power is that of a weighted least-squares estimate, which takes all the
    other points for interference. With S = A diag(p) A^H + sigma^2 I, and from the beamformer,

        p_n <- (a_n^H S^-1 R S^-1 a_n) / (a_n^H S^-1 a_n)^2.

    The spectrum is smooth, and its height at a source is that source's power. Without
    ``num_sources`` or ``min_peak``, the highest peaks are kept while they pass the test of ``OMP``.
    ``objective`` is log det S + tr(S^-1 R). Layers learn ``step``, an exponent on the change of p,
    and ``noise``, a factor on sigma^2.

    Args:
        model: an array, a ``SteeringDictionary`` or a ``MatrixDictionary``.
        lam: sigma^2. 0 is the paper's method, for a grid that covers all directions. None applies
            the same update to each sensor's own noise, and takes the mean, after the regularised
            IAA of Roberts et al. (2010). That also serves a narrow grid.
        iterations: the most iterations (15), or the number of layers (8).
        tol: a sample stops when the relative l1 change of p falls to this.
        dynamic_range_db: a peak that explains this much less than the first is not counted.

    The other arguments are those of ``Solver``.

    >>> import torchdoa as td
    >>> scene = td.simulate(td.ULA(16), [-20, 30], snapshots=1, snr_db=30, seed=0)
    >>> td.IAA(td.ULA(16))(scene.data).angles.round()
    tensor([-20.,  30.])
    """

    default_iterations = 15
    default_layers = 8
    default_tol = 1e-3
    sparse = False

    @passes_on(PowerSolver)
    def __init__(
        self, model: Model, *, dynamic_range_db: float = DYNAMIC_RANGE_DB, **settings: Any
    ) -> None:
        super().__init__(model, **settings)
        self.dynamic_range_db = number(dynamic_range_db, "dynamic_range_db")

    def update(self, belief: Belief, layer: Layer) -> Belief:
        fit, noise = self.fit(belief, layer), belief.noise
        ratio = fit.seen / fit.expected.square() / belief.powers.clamp(min=LEAST_POWER**2)
        if not layer.lam_given:
            expected = fit.inverse.real.diagonal(0, 1, 2).clamp(min=1e-15)
            own = squared_magnitude(fit.whitened).sum(2) / expected.square()
            noise = own.mean(1, keepdim=True).clamp(min=LEAST_NOISE / own.shape[1])
        return belief._replace(powers=self.rescaled(belief, ratio, fit, layer), noise=noise)

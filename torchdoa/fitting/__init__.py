"""What every continuous fit shares: damped Newton steps, and the derivatives of an optimum."""

from torchdoa.fitting._implicit import implicit, jacobian_by_differences, pseudo_solver
from torchdoa.fitting._newton import ROUNDING, Expansion, minimise, restricted

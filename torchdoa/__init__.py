"""Sparse direction-of-arrival and channel estimation in PyTorch.

Names load on first use, so that the command line can answer without importing torch.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.3.0"

ROOMS = {
    "arrays": [
        "Array",
        "CalibratedArray",
        "CoprimeArray",
        "MeasuredArray",
        "NestedArray",
        "UCA",
        "ULA",
        "URA",
    ],
    "simulation": ["Faults", "Scene", "simulate"],
    "dictionaries": [
        "Covariance",
        "CovarianceDictionary",
        "Dictionary",
        "MatrixDictionary",
        "SteeringDictionary",
    ],
    "penalties": [],
    "estimates": ["Estimate", "ModelWarning", "from_spectrum"],
    "unrolling": ["Solver"],
    "solvers": [
        "ADMM",
        "ALICE",
        "ASPG",
        "CEL0",
        "FISTA",
        "GroupMCP",
        "IAA",
        "IHT",
        "ISTA",
        "JLZA",
        "LFBF",
        "LISTA",
        "ProximalGradient",
        "SBLNet",
        "SlidingFrankWolfe",
        "SlidingL0",
    ],
    "robust": ["RobustML", "estimate"],
    "baselines": [
        "Bartlett",
        "Capon",
        "ESPRIT",
        "MUSIC",
        "MinNorm",
        "OMP",
        "RootMUSIC",
        "SBL",
        "WSF",
    ],
    "calibration": ["Calibration", "calibrate"],
    "wideband": ["CSSM", "SRPPHAT", "Wideband"],
    "metrics": [],
    "io": [],
    "storage": ["load", "save"],
    "exporting": ["export"],
    "trained": ["pretrained"],
    "plots": [],
}
_HOMES = {name: room for room, names in ROOMS.items() for name in names}

__all__ = sorted(_HOMES)

if TYPE_CHECKING:
    from torchdoa import (
        arrays,
        baselines,
        calibration,
        dictionaries,
        estimates,
        exporting,
        io,
        metrics,
        penalties,
        plots,
        robust,
        simulation,
        solvers,
        storage,
        trained,
        unrolling,
        wideband,
    )
    from torchdoa.arrays import (
        UCA,
        ULA,
        URA,
        Array,
        CalibratedArray,
        CoprimeArray,
        MeasuredArray,
        NestedArray,
    )
    from torchdoa.baselines import ESPRIT, MUSIC, OMP, SBL, WSF, Bartlett, Capon, MinNorm, RootMUSIC
    from torchdoa.calibration import Calibration, calibrate
    from torchdoa.dictionaries import (
        Covariance,
        CovarianceDictionary,
        Dictionary,
        MatrixDictionary,
        SteeringDictionary,
    )
    from torchdoa.estimates import Estimate, ModelWarning, from_spectrum
    from torchdoa.exporting import export
    from torchdoa.robust import RobustML, estimate
    from torchdoa.simulation import Faults, Scene, simulate
    from torchdoa.solvers import (
        ADMM,
        ALICE,
        ASPG,
        CEL0,
        FISTA,
        IAA,
        IHT,
        ISTA,
        JLZA,
        LFBF,
        LISTA,
        GroupMCP,
        ProximalGradient,
        SBLNet,
        SlidingFrankWolfe,
        SlidingL0,
    )
    from torchdoa.storage import load, save
    from torchdoa.trained import pretrained
    from torchdoa.unrolling import Solver
    from torchdoa.wideband import CSSM, SRPPHAT, Wideband


def __getattr__(name: str) -> Any:
    if name in ROOMS:
        return import_module(f"{__name__}.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    value = globals()[name] = getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    return value


def __dir__() -> list[str]:
    return sorted([*_HOMES, *ROOMS])

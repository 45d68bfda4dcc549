"""Range SLAM that keeps the whole posterior."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from nfisam_ros.core.factors import (
        AmbiguousRange,
        Bearing,
        Distance,
        Factor,
        Mixture,
        PointPrior,
        PosePrior,
        Range,
        RelativePose,
    )
    from nfisam_ros.core.solver import PosteriorWarning, Solver
    from nfisam_ros.core.variables import Point, Pose, SpatialPoint, SpatialPose
    from nfisam_ros.errors import InputError

__version__ = "0.1.0"
__all__ = [
    "AmbiguousRange",
    "Bearing",
    "Distance",
    "Factor",
    "InputError",
    "Mixture",
    "Point",
    "PointPrior",
    "Pose",
    "PosePrior",
    "PosteriorWarning",
    "Range",
    "RelativePose",
    "Solver",
    "SpatialPoint",
    "SpatialPose",
]
_HOMES = ("errors", "core.variables", "core.factors", "core.solver")


def __getattr__(name: str) -> Any:
    """Import on first use, so that `nfisam --help` loads no numerical library."""
    if name in __all__:
        for home in _HOMES:
            module = import_module(f"{__name__}.{home}")
            if hasattr(module, name):
                return getattr(module, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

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
    from nfisam_ros.core.factors.robust import Cauchy, Huber, robust
    from nfisam_ros.core.variables import Point, Pose, SpatialPoint, SpatialPose
    from nfisam_ros.errors import InputError
    from nfisam_ros.io.graphs.graph import read_graph
    from nfisam_ros.io.graphs.writing import write_graph
    from nfisam_ros.io.maps.saved_map import read_map
    from nfisam_ros.library.plots import plot_samples, plot_tree
    from nfisam_ros.library.solver import PosteriorWarning, Solver
    from nfisam_ros.sensors.base import Sensor

__version__ = "0.1.0"
__all__ = [
    "AmbiguousRange",
    "Bearing",
    "Cauchy",
    "Distance",
    "Factor",
    "Huber",
    "InputError",
    "Mixture",
    "Point",
    "PointPrior",
    "Pose",
    "PosePrior",
    "PosteriorWarning",
    "Range",
    "RelativePose",
    "Sensor",
    "Solver",
    "SpatialPoint",
    "SpatialPose",
    "plot_samples",
    "plot_tree",
    "read_graph",
    "read_map",
    "robust",
    "write_graph",
]
_HOMES = ("errors", "core.variables", "core.factors.robust", "core.factors", "library.solver")
# These load more than the solver needs.
_APART = {
    "Sensor": "sensors.base",
    "plot_samples": "library.plots",
    "plot_tree": "library.plots",
    "read_graph": "io.graphs.graph",
    "read_map": "io.maps.saved_map",
    "write_graph": "io.graphs.writing",
}


def __getattr__(name: str) -> Any:
    """Import on first use, so that `nfisam --help` loads no numerical library."""
    if name in __all__:
        for home in [_APART[name]] if name in _APART else _HOMES:
            module = import_module(f"{__name__}.{home}")
            if hasattr(module, name):
                return getattr(module, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

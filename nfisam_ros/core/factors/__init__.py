"""The measurements: one class for each, whose `errors` is the only statement of its model."""

from nfisam_ros.core.factors.base import Factor, Values
from nfisam_ros.core.factors.bearing import Bearing
from nfisam_ros.core.factors.distance import Distance
from nfisam_ros.core.factors.mixture import Mixture
from nfisam_ros.core.factors.poses import PointPrior, PosePrior, RelativePose
from nfisam_ros.core.factors.ranges import AmbiguousRange, Range

__all__ = [
    "AmbiguousRange",
    "Bearing",
    "Distance",
    "Factor",
    "Mixture",
    "PointPrior",
    "PosePrior",
    "Range",
    "RelativePose",
    "Values",
]

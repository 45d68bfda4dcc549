"""Pay the one-off costs before the first data arrives."""

import numpy as np

from nfisam_ros.core.ambiguous.body import spread
from nfisam_ros.core.auto.solver import AutoSolver
from nfisam_ros.core.factors import PosePrior, Range, RelativePose
from nfisam_ros.core.variables import Point, Pose


def warm_up() -> None:
    """Compile the kernels, or load them from the cache."""
    first, second, noise = Pose("first"), Pose("second"), 0.01 * np.eye(3)
    solver = AutoSolver(0)
    solver.update(
        [PosePrior(first, (0, 0, 0), noise), RelativePose(first, second, (1, 0, 0), noise)]
        + [Range(pose, Point(name), 5.0, 0.1) for pose in (first, second) for name in "ab"]
    )
    solver.sample(10, refine=True)
    spread(np.zeros((2, 2)), 1)

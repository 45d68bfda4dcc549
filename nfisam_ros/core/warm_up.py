"""Pay the one-off costs before the first data arrives."""

from importlib import import_module

import numpy as np

from nfisam_ros.core.auto.clusters import spread
from nfisam_ros.core.auto.policy import AutoPolicy
from nfisam_ros.core.batch.graph import Graph
from nfisam_ros.core.factors import Distance, PosePrior, Range, RelativePose
from nfisam_ros.core.gaussian.clique import eliminate, quadratic_form
from nfisam_ros.core.policy import Effort
from nfisam_ros.core.variables import Point, Pose


def load_networks() -> None:
    """Load torch, which takes seconds."""
    import_module("nfisam_ros.core.flow.network")


def warm_up() -> None:
    """Compile the kernels, or load them from the cache."""
    first, second, noise = Pose("first"), Pose("second"), 1e-4 * np.eye(3)
    policy = AutoPolicy(0)
    policy.update(
        [PosePrior(first, (0, 0, 0), noise), RelativePose(first, second, (6, 0, 0), noise)]
        + [Range(pose, Point(name), 5.0, 0.1) for pose in (first, second) for name in "ab"]
    )
    for clique in policy.cliques.kept():
        clique.problem.gradient(clique.particles[:1], clique.problem.terms.heat())
        clique.problem.jacobians(clique.particles[:1])
    policy.posterior(Effort.KEPT).beacons()
    for factor in Distance(first, second, 1.0, 1.0), Range(first, Point("a"), 1.0, 1.0):
        factor.weights(
            factor.parameters[None], factor.linearize(*factor.rows(factor.anywhere()))[0][:1]
        )
    smoother = policy.linearized.smoother
    Graph(*smoother.top([first, second])).solve({v: smoother.state[v] for v in (first, second)})
    spread(np.zeros((2, 2)), 1)
    columns = np.arange(2)
    quadratic_form([], columns, 2, [eliminate(np.eye(3), columns[:1], columns[1:])])

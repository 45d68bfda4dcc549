"""Beacons that each have one mode, but only between them pin down the trajectory."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from nfisam_ros.core.auto.bundles import Bundle, stand_for, thin_bundles
from nfisam_ros.core.auto.closed import Closed, Island
from nfisam_ros.core.auto.scene import SEARCHED, Scene, island_parts, latents_for, stage
from nfisam_ros.core.geometry import Array
from nfisam_ros.core.sampling.bodies import Body
from nfisam_ros.core.sampling.peak import Peak

MOST = 8  # Beacons that are judged together.


class Single(NamedTuple):
    """The one mode that the search of a lone beacon's bundle has found."""

    bundle: Bundle
    edits: int  # Of the bundle, then.
    body: Body
    coordinates: Array


def joint_peak(
    closed: Closed, root: Island, singles: Sequence[Single], caution: float
) -> tuple[Scene, Peak]:
    """The peak of all their factors, climbed from each one's own."""
    bundles, bodies = [each.bundle for each in singles], [each.body for each in singles]
    placings = [body.placing for body in bodies if body.placing]
    factors = list(dict.fromkeys([*thin_bundles(closed, bundles, 4 * SEARCHED), *placings]))
    scene = stage(
        closed,
        factors,
        island_parts(closed, root),
        2 * latents_for(factors),
        caution=caution,
        earlier=bodies,
        stand_for=stand_for(bundles, factors),
    )
    problem = scene.problem.with_bodies(bodies)
    start = np.concatenate([np.zeros(problem.latents), *(each.coordinates for each in singles)])
    return scene, Peak.widely(problem, start)

"""What a stretch's solver believes, in the map frame and under the beacons' own ids."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from nfisam_ros.core import geometry as se2
from nfisam_ros.core.auto import summary
from nfisam_ros.core.auto.association import open_associations
from nfisam_ros.core.factors import Factor
from nfisam_ros.core.geometry import Array
from nfisam_ros.core.modes import advice
from nfisam_ros.core.results import Association, Beacon
from nfisam_ros.frontend.batch import AttachedRange
from nfisam_ros.frontend.known import beacon_id
from nfisam_ros.frontend.snapshot import Estimate, PoseEstimate, Residual, SavedBeacon
from nfisam_ros.frontend.stretch import CALIBRATION, Stretch

_FINAL_EFFORT = 3


def pose(stretch: Stretch) -> PoseEstimate:
    """The newest keyframe."""
    belief, keyframe = stretch.belief, stretch.newest
    with belief.smoother.reading():
        _, mean, covariance = summary.newest_pose(belief)
    map_to_odom = se2.compose(mean, se2.inverse(keyframe.odometry))
    return PoseEstimate(keyframe.stamp, mean, covariance, map_to_odom, summary.is_localized(belief))


def as_beacon(saved: SavedBeacon) -> Beacon:
    """A saved beacon, as a snapshot shows it."""
    return Beacon(saved.resolved, saved.modes, "" if saved.resolved else advice(saved.modes))


def beacons(stretch: Stretch) -> dict[str, Beacon]:
    """The solver's beacons, and the unresolved ones of a saved map that it has not taken up."""
    found = {name: as_beacon(saved) for name, saved in stretch.known.items() if not saved.resolved}
    found.update({beacon_id(p): beacon for p, beacon in summary.beacons(stretch.belief).items()})
    return found


def associations(stretch: Stretch) -> tuple[Association, ...]:
    """Of the latest ranges that had no id."""
    return tuple(
        replace(each, probabilities={beacon_id(b): p for b, p in each.probabilities.items()})
        for each in [*stretch.belief.associations, *open_associations(stretch.belief)]
    )


def samples(
    stretch: Stretch, n: int, *, refine: bool, recent: int | None
) -> tuple[dict[str, Array], dict[str, Estimate]]:
    """n joint samples of the beacons and all keyframes or the `recent` last; the calibration."""
    effort = _FINAL_EFFORT if recent is None else 1
    found = stretch.solver.sample(n, refine=refine, recent=recent, effort=effort) if n else {}
    drawn = {str(variable): x for variable, x in found.items() if variable[0] in "XL"}
    return drawn, stretch.calibration(found.get(CALIBRATION))


def residuals(stretch: Stretch, ranges: Mapping[Factor, AttachedRange]) -> list[Residual]:
    """The ranges of the latest update, each against the map as it was just before."""
    if not ranges:
        return []
    belief = stretch.belief
    errors: dict[Factor, float] = {f: -e * f.sigma for f, e, _ in belief.innovations}
    poses = belief.smoother.state.values(f.variables[0] for f in ranges).reshape(-1, 3)
    if belief.survey:
        poses = se2.compose(summary.map_frame(belief).mean, poses)
    places = se2.transform(poses, np.array([r.antenna for r in ranges.values()])).tolist()
    return [
        Residual(r.stamp, r.beacon, r.metres, errors.get(factor, math.nan), (x, y))
        for (factor, r), (x, y) in zip(ranges.items(), places, strict=True)
    ]

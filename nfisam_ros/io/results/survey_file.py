"""A map's beacons as a parameter file that sets `surveyed_beacons`."""

import math
from collections.abc import Sequence

import numpy as np
import yaml

from nfisam_ros.core import geometry as se2
from nfisam_ros.core.geometry import Array
from nfisam_ros.errors import InputError
from nfisam_ros.frontend import entries
from nfisam_ros.frontend.snapshot import SavedMap
from nfisam_ros.io.text import quoted

_APART = 10.0  # Tolerances by which the two beacons of a frame must be apart, seen from above.


def survey_text(saved: SavedMap, frame: Sequence[str] = ()) -> str:
    """The first beacon of `frame` is the origin, the second lies on the x axis, and z is up.

    A beacon whose only doubt is above or below is listed without z.
    """
    beacons = {name: b for name, b in saved.beacons.items() if b.is_placed}
    if not beacons:
        raise InputError("no beacon is resolved, so there is nothing to survey")
    places = {name: b.modes[0].mean[: 3 if b.resolved else 2] for name, b in beacons.items()}
    centre = np.mean([b.modes[0].mean for b in beacons.values()], 0)
    scale, tolerances = _scale_sigma(saved), {}
    for name, at in places.items():
        of_z = beacons[name].modes[0].covariance.diagonal()[2 : len(at)].sum() ** 0.5
        of_scale = scale * math.dist(at, centre[: len(at)])
        tolerances[name] = math.hypot(max(beacons[name].tolerance, of_z), of_scale)
    pose = _frame(places, tolerances, frame) if frame else np.zeros(4)
    listed = [
        entries.written(name, *se2.untransform(pose, at[:2]), *(at[2:] - pose[3]), tolerances[name])
        for name, at in places.items()
    ]
    form = "id x y z tolerance" if max(map(len, places.values())) > 2 else "id x y tolerance"
    document = {"/**": {"ros__parameters": {"surveyed_beacons": listed}}}
    return f"# {form}, in metres\n" + yaml.safe_dump(document, allow_unicode=True, width=math.inf)


def _frame(places: dict[str, Array], tolerances: dict[str, float], frame: Sequence[str]) -> Array:
    for name in frame:
        if name not in places:
            choice = ", ".join(map(quoted, list(places)[:8]))
            raise InputError(
                f"the frame names {quoted(name)}, which is not resolved; choose two of {choice}"
            )
    first, second = (places[name] for name in frame)
    x, y = (second[:2] - first[:2]).tolist()
    if math.hypot(x, y) < _APART * max(tolerances[name] for name in frame):
        raise InputError(
            "the frame's beacons are too close together to give an axis; choose others"
        )
    return np.array([*first[:2], math.atan2(y, x), first[2:].sum()])


def _scale_sigma(saved: SavedMap) -> float:
    """The doubt in the map's size, which a saved tolerance leaves out."""
    terms = [saved.calibration.get(name) for name in ("odometry_scale", "range_scale")]
    return min((term.sigma / term.value for term in terms if term), default=0.0)

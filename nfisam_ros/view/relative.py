"""Samples without the uncertainty of where the whole map lies, which says nothing of its shape."""

from collections.abc import Mapping, Sequence

import numpy as np

from nfisam_ros.core import geometry as se2
from nfisam_ros.core.geometry import Array

_MOST = 200  # Variables that set the frame.


class MapFrame:
    """Shifts and turns each joint sample so that the `datum_points` lie nearest their means.

    Each of those is an (n, 2) or (n, 3) array. Any `levels` set the z in their place.
    """

    def __init__(self, datum_points: Sequence[Array], levels: Sequence[Array] = ()) -> None:
        places = np.stack(datum_points[:: len(datum_points) // _MOST + 1], 1)
        level = places[..., 0] + 1j * places[..., 1]
        centres = level.mean(1)
        arms = level - centres[:, None]
        turns = np.angle((arms.conj() * arms.mean(0)).sum(1))
        shifts = centres.mean() - np.exp(1j * turns) * centres
        self._motions = np.column_stack([shifts.real, shifts.imag, turns])
        places = np.stack(levels[:_MOST], 1) if levels else places
        self._lifts = (places.mean((0, 1)) - places.mean(1))[:, 2:]

    def places(self, rows: Array) -> Array:
        """The first rows of a place's samples, in that frame."""
        level = se2.transform(self._motions[: len(rows)], rows[:, :2])
        return np.hstack([level, rows[:, 2:] + self._lifts[: len(rows)]])


def relative_sigmas(frame: MapFrame, cloud: Array, modes: Sequence[Array]) -> Array:
    """Along each axis, of the samples that are nearest to the first of these modes' means."""
    nearest = np.linalg.norm(cloud[:, None] - np.array(modes), axis=2).argmin(1) == 0
    return np.asarray(frame.places(cloud)[nearest | (nearest.sum() < 2)].std(0))


def map_frame(poses: Sequence[Array], resolved: Mapping[str, Array]) -> MapFrame | None:
    """That of the poses or else, if there are enough of them, of the resolved beacons.

    Those also set its z, since an antenna's unknown height lifts them all against the poses.
    """
    beacons = list(resolved.values()) if len(resolved) > 2 else []
    if len(poses) > 1:
        return MapFrame([se2.position_of(x) for x in poses[:: len(poses) // _MOST + 1]], beacons)
    return MapFrame(beacons) if beacons else None

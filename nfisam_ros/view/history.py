"""How a run unfolded, in bounded memory: what the report shows beyond the final result."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from nfisam_ros.core import geometry as se2
from nfisam_ros.core.geometry import Array
from nfisam_ros.core.results import Beacon, Update
from nfisam_ros.frontend.snapshot import Estimate, Snapshot
from nfisam_ros.view.picture import Team, beacon_clouds
from nfisam_ros.view.residuals import Residuals
from nfisam_ros.view.timeline import Timeline

FRAME_SAMPLES = 600  # For an unresolved beacon. A resolved one shows a quarter of them.
FRAME_POINTS = 4_000  # Of all beacons together.
FRAME_POSES = 1_200  # A frame's path is only a backdrop.
FRAMES = 200  # A slider has no room for more steps.
# The gap between frames grows by one after so many keyframes. A frame with a ring in it costs a
# fit of its flow clique, so those thin out sooner.
FADE, RING_FADE = 12, 5
PATH_POINTS = 6_000  # Of the final path. More would not show.


class Frame(NamedTuple):
    """The map at one position of the time slider."""

    stamp: float
    keyframes: int
    paths: Mapping[str, Array]  # Each robot's poses, thinned.
    pose_cloud: Array  # Samples of the place of each robot's newest pose.
    beacons: Mapping[str, Beacon]
    clouds: Mapping[str, Array]
    calibration: Mapping[str, Estimate]


def thinned(rows: Array, limit: int) -> Array:
    """A copy of at most `limit` evenly spaced rows, the first and the last among them."""
    return rows[np.linspace(0, len(rows) - 1, min(limit, len(rows))).round().astype(int)]


def thinned_paths(poses: Array, team: Team | None, limit: int) -> dict[str, Array]:
    """Each robot's poses, about `limit` in all. A lone robot's name is empty."""
    if not team:
        return {"": thinned(poses, limit)}
    return {name: thinned(poses[rows], max(limit // len(team), 2)) for name, rows in team.items()}


class History:
    """Frames, range residuals and the timeline.

    Frames come densely after a beacon appears or reopens, ever less so while it stays unresolved,
    and sparsely once all are resolved. Past a limit, every other frame goes.
    """

    def __init__(self) -> None:
        self.frames: list[Frame] = []
        self.residuals, self.timeline = Residuals(), Timeline()
        self._latest: Snapshot | None = None  # That of the newest frame.
        # Times are counted in keyframes, so that a robot that stands still uses up no frames.
        self._now = self._framed = self._opened = 0
        self._stamp: float | None = None
        self._frame_stride = 1

    def wants_frame(self, stamp: float, update: Update) -> bool:
        """Whether to take a frame now. Call it after each update, with the newest pose's stamp."""
        self._now += stamp != self._stamp
        self._stamp = stamp
        self.timeline.note_beacons(stamp, dict.fromkeys(update.reopened + update.moved, False))
        self.timeline.note_beacons(stamp, dict.fromkeys(update.resolved, True))
        if self._latest:
            for name in update.moved:
                self.residuals.keep_place(name, stamp, self._latest)
        if not self.frames:
            return True
        beacons = self.frames[-1].beacons
        if update.resolved or update.reopened or update.moved:
            gap = 1
        elif not beacons or not all(beacon.resolved for beacon in beacons.values()):
            gap = 1 + (self._now - self._opened) // RING_FADE
        elif update.flow_cliques:  # A beacon has appeared since the last frame.
            gap = 1
        else:
            gap = 1 + self._now // FADE
        return self._now - self._framed >= gap * self._frame_stride

    def add_frame(self, snapshot: Snapshot, team: Team | None = None) -> None:
        """Keep the little that a frame needs of a snapshot with at least one pose."""
        before = _unresolved(self.frames[-1].beacons) if self.frames else set()
        if _unresolved(snapshot.beacons) - before:
            self._opened = self._now
        self._framed = self._now
        if snapshot.beacons and not any(frame.beacons for frame in self.frames):
            self.frames.clear()  # The slider starts at the first ring, if there is one.
        if len(self.frames) >= FRAMES:
            # The opening stays whole, because that is where rings turn into points.
            del self.frames[FRAMES // 4 :: 2]
            self._frame_stride *= 2
        trajectory = snapshot.trajectory
        ends = [rows[-1] for rows in team.values()] if team else [-1]
        newest = [snapshot.samples.get(trajectory.names[end], trajectory.poses[:0]) for end in ends]
        dim = min(rows.shape[1] for rows in newest)
        frame = Frame(
            stamp=float(trajectory.stamps[-1]),
            keyframes=len(trajectory.stamps),
            paths=thinned_paths(trajectory.poses, team, FRAME_POSES),
            pose_cloud=np.vstack(
                [se2.position_of(rows[: FRAME_SAMPLES // 2, :dim]) for rows in newest]
            ),
            beacons=snapshot.beacons,
            clouds=_clouds(snapshot.samples, snapshot.beacons),
            calibration=snapshot.calibration,
        )
        self.frames.append(frame)
        self._latest = replace(snapshot, samples={})
        states = {name: beacon.resolved for name, beacon in snapshot.beacons.items()}
        self.timeline.note_beacons(frame.stamp, states)


def _unresolved(beacons: Mapping[str, Beacon]) -> set[str]:
    return {name for name, beacon in beacons.items() if not beacon.resolved}


def _clouds(samples: Mapping[str, Array], beacons: Mapping[str, Beacon]) -> dict[str, Array]:
    clouds = beacon_clouds(samples, beacons)
    wanted = {name: FRAME_SAMPLES // (4 if beacons[name].resolved else 1) for name in clouds}
    share = min(1.0, FRAME_POINTS / max(1, sum(wanted.values())))
    return {name: rows[: int(share * wanted[name])].copy() for name, rows in clouds.items()}

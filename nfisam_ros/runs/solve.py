"""A factor graph through the solver, pose by pose."""

import time
from collections.abc import Mapping, Sequence

import numpy as np

from nfisam_ros.core import geometry as se2
from nfisam_ros.core.factors import Factor, RelativePose
from nfisam_ros.core.geometry import Array
from nfisam_ros.core.ranges import AmbiguousRange
from nfisam_ros.core.solver import Solver
from nfisam_ros.core.variables import Pose
from nfisam_ros.frontend.snapshot import Counts, Snapshot, Trajectory
from nfisam_ros.io.graph import pose_number
from nfisam_ros.runs.console import Console
from nfisam_ros.runs.outcome import Outcome, UpdateLog
from nfisam_ros.settings import Settings
from nfisam_ros.view.history import FRAME_SAMPLES, History

Steps = Sequence[tuple[Pose, list[Factor]]]


def solve(
    steps: Steps,
    solver: Solver,
    settings: Settings,
    console: Console,
    *,
    history: bool,
    online: bool,
) -> Outcome:
    """Make one update for each step. A pose's time is its number.

    `history` keeps frames for the report and `online` each pose as first estimated. Both cost
    time, and neither changes the result.
    """
    began = time.perf_counter()
    updates = UpdateLog()
    kept = History() if history else None
    first_estimates = []
    for done, (pose, factors) in enumerate(steps, 1):
        update = solver.update(factors)
        updates.add(pose_number(pose), update)
        if online:
            first_estimates.append((pose_number(pose), *solver.trajectory()[pose]))
        if kept is not None and kept.wants_frame(update) and done < len(steps):
            kept.add_frame(_snapshot(solver, solver.sample(FRAME_SAMPLES, refine=settings.refine)))
        if console.due():
            console.progress(f"pose {done} of {len(steps)}, {updates.describe()}")
    solver.finish()
    factors = [factor for _, step in steps for factor in step]
    final = _snapshot(solver, solver.sample(settings.samples, refine=settings.refine), factors)
    poses = dict(zip(final.trajectory.names, final.trajectory.poses, strict=True))
    if kept is not None:
        kept.add_frame(final)
        _add_residuals(kept, factors, poses, final)
    reckoned = _dead_reckoning(steps, poses)
    odometry = np.array([reckoned[name] for name in poses])
    rows = np.reshape(sorted(first_estimates), (-1, 4))
    return Outcome(final, updates, time.perf_counter() - began, odometry, kept, rows)


def _snapshot(solver: Solver, samples: dict[str, Array], fed: Sequence[Factor] = ()) -> Snapshot:
    """The solver's state in the form that the mapper gives its own. A graph drops nothing."""
    poses = solver.trajectory()
    names = tuple(sorted(poses, key=pose_number))
    stamps = np.array([pose_number(name) for name in names], float)
    motions = sum(isinstance(factor, RelativePose) for factor in fed)
    ranges = sum(isinstance(factor, AmbiguousRange) for factor in fed)
    return Snapshot(
        pose=None,
        trajectory=Trajectory(names, stamps, np.array([poses[name] for name in names])),
        beacons=solver.beacons(),
        samples=samples,
        calibration={},
        associations=tuple(solver.associations()) if fed else (),
        odometry=Counts(motions, motions),
        ranges=Counts(ranges, ranges),
    )


def _dead_reckoning(steps: Steps, estimates: Mapping[str, Array]) -> dict[str, Array]:
    """Each pose by its first link to an earlier one. A pose with none is where it was estimated."""
    reckoned: dict[str, Array] = {}
    for pose, factors in steps:
        link = next((factor for factor in factors if isinstance(factor, RelativePose)), None)
        if link is None:
            reckoned[pose] = estimates[pose]
        elif link.variables[1] == pose:
            reckoned[pose] = se2.compose(reckoned[link.variables[0]], link.measurement)
        else:
            reckoned[pose] = se2.compose(reckoned[link.variables[1]], se2.inverse(link.measurement))
    return reckoned


def _add_residuals(
    history: History, factors: Sequence[Factor], poses: Mapping[str, Array], final: Snapshot
) -> None:
    """Against the final map. A range with several candidates goes to the one that fits best."""
    for factor in factors:
        if isinstance(factor, AmbiguousRange):
            places = np.array([final.beacons[name].position for name in factor.beacons])
            errors = factor.metres - np.linalg.norm(places - poses[factor.pose][:2], axis=1)
            best = int(abs(errors).argmin())
            if final.beacons[factor.beacons[best]].resolved:
                history.add_residual(pose_number(factor.pose), factor.beacons[best], errors[best])

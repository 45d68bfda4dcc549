"""A factor graph through the solver, pose by pose."""

import math
import time
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from nfisam_ros.core import geometry as se2
from nfisam_ros.core.factors import AmbiguousRange, Factor, RelativePose
from nfisam_ros.core.geometry import Array
from nfisam_ros.core.results import Beacon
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
    steps: Steps, solver: Solver, settings: Settings, console: Console, *, history: bool
) -> Outcome:
    """One update for each step. `history` keeps frames for the report, and changes no result."""
    began = time.perf_counter()
    updates, kept = UpdateLog(), History() if history else None
    for done, (pose, factors) in enumerate(steps, 1):
        update = solver.update(factors)
        updates.add(pose_number(pose), update)
        if kept is not None and kept.wants_frame(pose_number(pose), update) and done < len(steps):
            samples = solver.sample(FRAME_SAMPLES, refine=settings.refine)
            means: dict[str, Array] = {
                name: se2.mean_pose(samples[name]) for name, _ in steps[:done]
            }
            kept.add_frame(_snapshot(solver, means, samples))
        if console.due():
            console.progress(f"pose {done} of {len(steps)}, {updates.describe()}")
    solver.finish()
    poses, factors = solver.trajectory(), [factor for _, step in steps for factor in step]
    motions = sum(isinstance(factor, RelativePose) for factor in factors)
    ranges = [factor for factor in factors if isinstance(factor, AmbiguousRange)]
    final = replace(
        _snapshot(solver, poses, solver.sample(settings.samples, refine=settings.refine)),
        associations=tuple(solver.associations()),
        odometry=Counts(received=motions, used=motions),
        ranges=Counts(received=len(ranges), used=len(ranges)),
    )
    if kept is not None:
        kept.add_frame(final)
        _add_residuals(kept, ranges, poses, final.beacons)
    reckoned = _dead_reckoning(steps, poses)
    odometry = np.array([reckoned[name] for name in final.trajectory.names])
    return Outcome(final, updates, time.perf_counter() - began, odometry, kept, np.empty((0, 4)))


def _snapshot(solver: Solver, poses: Mapping[str, Array], samples: dict[str, Array]) -> Snapshot:
    """The solver's state in the form that the mapper gives its own. A pose's time is its number."""
    names = tuple(sorted(poses, key=pose_number))
    stamps = np.array([pose_number(name) for name in names], float)
    trajectory = Trajectory(names, stamps, np.array([poses[name] for name in names]))
    return Snapshot(None, trajectory, solver.beacons(), samples, {}, (), Counts(), Counts())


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
    history: History,
    ranges: Sequence[AmbiguousRange],
    poses: Mapping[str, Array],
    beacons: Mapping[str, Beacon],
) -> None:
    """Against the final map. A range with several candidates goes to the one that fits best."""
    for factor in ranges:
        names = [name for name in factor.beacons if name in beacons]
        errors = {
            name: factor.metres - math.dist(beacons[name].position, poses[factor.pose][:2])
            for name in names
        }
        best = min(names, key=lambda name: abs(errors[name]), default=None)
        if best is not None and beacons[best].resolved:
            history.add_residual(pose_number(factor.pose), best, errors[best])

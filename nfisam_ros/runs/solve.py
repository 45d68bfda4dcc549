"""A factor graph through the solver, step by step."""

import math
import time
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from nfisam_ros.core import geometry as se2
from nfisam_ros.core.factors import AmbiguousRange, Distance, Factor, RelativePose
from nfisam_ros.core.geometry import Array
from nfisam_ros.core.results import Beacon
from nfisam_ros.core.variables import Pose
from nfisam_ros.frontend.snapshot import Counts, Snapshot, Trajectory
from nfisam_ros.io.graphs.graph import Graph
from nfisam_ros.io.graphs.order import alternatives, link
from nfisam_ros.io.graphs.robots import pose_number, robot_of, team_rows
from nfisam_ros.library.solver import PosteriorWarning, Solver
from nfisam_ros.runs.console import Console
from nfisam_ros.runs.outcome import Outcome, UpdateLog
from nfisam_ros.settings import Settings
from nfisam_ros.view.history import FRAME_SAMPLES, History

Steps = Sequence[tuple[Pose, list[Factor]]]


def solve(
    graph: Graph,
    steps: Steps,
    solver: Solver,
    settings: Settings,
    console: Console,
    *,
    history: bool,
) -> Outcome:
    """One update for each step. `history` keeps frames for the report, and changes no result."""
    with _warnings_to(console):
        return _solve(graph, steps, solver, settings, console, History() if history else None)


@contextmanager
def _warnings_to(console: Console) -> Iterator[None]:
    """Put each of the solver's warnings on the console, once. Other warnings go their usual way."""
    with warnings.catch_warnings():
        usual = warnings.showwarning

        def show(message: Warning | str, category: type[Warning], *place: Any) -> None:
            if not issubclass(category, PosteriorWarning):
                usual(message, category, *place)
            elif str(message) not in console.warnings:
                console.warn(str(message))

        warnings.simplefilter("always", PosteriorWarning)
        warnings.showwarning = show  # type: ignore[assignment]
        yield


def _solve(
    graph: Graph,
    steps: Steps,
    solver: Solver,
    settings: Settings,
    console: Console,
    kept: History | None,
) -> Outcome:
    began, updates = time.perf_counter(), UpdateLog()
    for done, (pose, factors) in enumerate(steps, 1):
        update = solver.update(factors)
        for warning in update.warnings:
            console.warn(warning)
        updates.add(graph.times[pose], update)
        if kept is not None:
            kept.timeline.note(graph.times[pose], len(console.warnings))
        if kept is not None and kept.wants_frame(graph.times[pose], update) and done < len(steps):
            samples = solver.sample(FRAME_SAMPLES, refine=settings.refine)
            means = {name: se2.mean_pose(samples[name]) for name in samples if name in graph.times}
            frame = _snapshot(graph, solver, means, samples)
            kept.add_frame(frame, team_rows(frame.trajectory.names))
        if console.due():
            console.progress(f"step {done} of {len(steps)}, {updates.describe()}")
    solver.finish()
    poses, factors = solver.trajectory(), [factor for _, step in steps for factor in step]
    final = replace(
        _snapshot(graph, solver, poses, solver.sample(settings.samples, refine=settings.refine)),
        associations=tuple(solver.associations()),
        odometry=_counts(factors, RelativePose),
        ranges=_counts(factors, AmbiguousRange, Distance),
    )
    mixtures, team = solver.mixtures(), team_rows(final.trajectory.names)
    if kept is not None:
        kept.add_frame(final, team)
        _add_residuals(kept, graph, factors, poses, final.beacons)
    reckoned = _dead_reckoning(graph, factors, poses)
    odometry = np.array([reckoned.get(name, poses[name]) for name in final.trajectory.names])
    seconds = time.perf_counter() - began
    timed = any(stamp != pose_number(pose) for pose, stamp in graph.times.items())
    paths = {name: odometry[rows] for name, rows in team.items()} or {"": odometry}
    return Outcome(final, updates, seconds, paths, kept, {}, mixtures, team, timed)


def _snapshot(
    graph: Graph, solver: Solver, poses: Mapping[str, Array], samples: dict[str, Array]
) -> Snapshot:
    """The solver's state in the form that the mapper gives its own, with all robots in one."""
    rows = sorted((graph.times[Pose(name)], pose_number(name), name) for name in poses)
    stamps, _, names = zip(*rows, strict=True)
    trajectory = Trajectory(names, np.array(stamps), np.array([poses[name] for name in names]))
    return Snapshot(None, trajectory, solver.beacons(), samples, {}, (), Counts(), Counts())


def _counts(factors: Sequence[Factor], *kinds: type[Factor]) -> Counts:
    """A mixture of such factors counts as one."""
    count = sum(all(isinstance(one, kinds) for one in alternatives(f)) for f in factors)
    return Counts(received=count, used=count)


def _dead_reckoning(
    graph: Graph, factors: Sequence[Factor], estimates: Mapping[str, Array]
) -> dict[str, Array]:
    """Each pose by its first link to an earlier one of its robot, from the estimated start."""
    place: dict[str, int] = {pose: index for index, pose in enumerate(graph.poses)}
    reckoned: dict[str, Array] = {}
    for motion in filter(None, map(link, factors)):
        before, pose = sorted(motion.variables, key=place.__getitem__)
        if pose not in reckoned and robot_of(pose) == robot_of(before):
            forwards = pose == motion.variables[1]
            step = motion.measurement if forwards else se2.inverse(motion.measurement)
            reckoned[pose] = se2.compose(reckoned.get(before, estimates[before]), step)
    return reckoned


def _add_residuals(
    history: History,
    graph: Graph,
    factors: Sequence[Factor],
    poses: Mapping[str, Array],
    beacons: Mapping[str, Beacon],
) -> None:
    """Against the final map. A range with several candidates goes to the one that fits best."""
    for factor in (factor for factor in factors if isinstance(factor, AmbiguousRange)):
        names = [name for name in factor.beacons if name in beacons]
        errors = {
            name: factor.metres - math.dist(beacons[name].position, poses[factor.pose][:2])
            for name in names
        }
        best = min(names, key=lambda name: abs(errors[name]), default=None)
        if best is not None and beacons[best].resolved:
            history.residuals.add(graph.times[factor.pose], best, errors[best])

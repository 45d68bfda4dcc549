"""The common map of several robots: who has joined it, where its beacons are, and each pose."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np

from nfisam_ros.core import geometry as se2
from nfisam_ros.core.auto.linearized import INFLATION
from nfisam_ros.core.factors import Factor
from nfisam_ros.core.gaussian.archive import MOST_POSES
from nfisam_ros.core.geometry import Array
from nfisam_ros.core.results import Mode
from nfisam_ros.core.team import joining, mapping
from nfisam_ros.core.team.agreement import verdict
from nfisam_ros.core.team.graph import TeamSolution
from nfisam_ros.core.team.problem import Problem
from nfisam_ros.core.team.submap import Submap, submap_of
from nfisam_ros.core.team.tracks import Encounter, Link, Mapped, Track
from nfisam_ros.core.variables import Point, Pose

FOLLOWED, SEARCHED, REVIEWED = 20, 80, 300  # Each robot's latest poses in a solve.
_FOLLOWED_FACTORS, _SEARCHED_FACTORS, _REVIEWED_FACTORS = 24, 48, 120  # And each link's.
_FIRST = np.array([0.2, 0.2, 0.1, 0.2]) ** 2  # The least variances of a short solve's oldest pose.
_EXACT = 1e-6  # That of the pose which is to set the frame.
_TRIALS = 4  # Solves in a review, of which each leaves out what the one before has refuted.


class Error(NamedTuple):
    """Of a measurement that joins a robot to the others."""

    link: Link
    factor: Factor
    sigmas: float
    encounter: Encounter | None


class Followed(NamedTuple):
    """The newest poses, and the errors of their solve."""

    poses: dict[str, Mode]
    errors: list[Error]


class TeamSolver:
    """`encounters` gives those of some robots, each from a pose on. A failure changes nothing."""

    def __init__(self, encounters: Callable[[Mapping[str, Pose]], Iterable[Encounter]]) -> None:
        self._encounters = encounters
        self.tracks: dict[str, Track] = {}
        self.members: list[str] = []  # Those that have joined, in that order.
        self.beacons: dict[Point, Mapped] = {}
        self.excluded: set[Link] = set()  # What the latest review has found not to fit.

    def enter(self, name: str, track: Track) -> None:
        """A robot has come, or has started again. It must join anew, and its beacons stay."""
        self.remove(name)
        self.tracks[name] = track

    def remove(self, name: str) -> None:
        """Its beacons stay."""
        self.tracks.pop(name, None)
        self.members = [each for each in self.members if each != name]
        self.excluded = {link for link in self.excluded if name not in link[:2]}

    def search(self, name: str, partner: str = "") -> joining.Join:
        """Where a robot is in the map, or else in the frame of a `partner` that has not joined."""
        own = submap_of_track(self.tracks[name], SEARCHED)
        others = [partner] if partner else self._met(name, own)
        tracks = self._tracks(others, SEARCHED) | {name: (self.tracks[name], own)}
        firsts = {n: self._first(*tracks[n], exact=bool(partner)) for n in others}
        beacons = {} if partner else self.beacons

        def among(encounters: Iterable[Encounter]) -> joining.Join:
            problem = Problem(
                tracks,
                encounters,
                beacons,
                self.excluded,
                on_map=True,
                most=_SEARCHED_FACTORS,
                firsts={n: first for n, first in firsts.items() if not tracks[n][0].in_given_frame},
                inflation=INFLATION,
            )
            return joining.search(problem, name)

        found = among(encounters := self._encounters_of(tracks))
        if encounters and found.misfits and (alone := among(())).solved:
            return alone  # A wrong clock spoils the encounters alone.
        return found

    def join(self, names: Sequence[str], found: joining.Join | None = None) -> None:
        """Take robots in, where a search has `found` them if they needed one."""
        self.members += names
        if found and found.solved:
            for name in names:
                self._note(name, *found.solved, np.zeros(4))

    def review(self, *, final: bool = False) -> tuple[list[Error], list[str]]:
        """Solve the map. Returns the errors, and the robots whose joins it has undone."""
        tracks = self._tracks(self.members, MOST_POSES if final else REVIEWED, whole_map=True)
        encounters, excluded, undone = self._encounters_of(tracks), set[Link](), list[str]()
        most = MOST_POSES if final else _REVIEWED_FACTORS
        for left in reversed(range(_TRIALS)):
            problem = Problem(tracks, encounters, self.beacons, excluded, on_map=False, most=most)
            solution = problem.graph.solve(problem.graph.start(), 3.0, rounds=30 if final else 8)
            wrong, links = verdict(problem, solution, self.tracks) if left else ("", [])
            if not (wrong or links):
                break
            excluded.update(links)
            if wrong:
                undone.append(wrong)
                del tracks[wrong]
            if not tracks:
                break
        beacons, motions = mapping.mapped(problem, solution, self.tracks, self.beacons)
        self.members, self.excluded = list(tracks), excluded
        for name in undone:
            self.tracks[name].path.clear()
        for name in tracks:
            self._note(name, problem, solution, motions[name])
        self.beacons.update(beacons if tracks else {})
        mapping.dispute(self.beacons, problem, self.tracks, excluded, undone)
        return _errors(problem, solution), undone

    def follow(self, names: Sequence[str]) -> Followed:
        """Solve the latest poses of some members, and of those that they have met, on the map."""
        tracks = self._tracks(names, FOLLOWED)
        met = {other for name, (_, own) in tracks.items() for other in self._met(name, own)}
        tracks |= self._tracks([n for n in self.members if n in met and n not in tracks], FOLLOWED)
        problem = Problem(
            tracks,
            self._encounters_of(tracks),
            self.beacons,
            self.excluded,
            on_map=True,
            most=_FOLLOWED_FACTORS,
            firsts={
                n: self._first(*each) for n, each in tracks.items() if not each[0].in_given_frame
            },
        )
        graph = problem.graph
        solution = graph.solve(graph.start(), rounds=4)
        errors = _errors(problem, solution)
        if width := _swerve(errors):
            solution = min(solution, graph.solve(graph.start(), width, 4), key=lambda s: s.energy)
            errors = _errors(problem, solution)
        newest = [(name, submap.poses[-1]) for name, (_, submap) in tracks.items()]
        covariance, start, poses = solution.covariance(newest), 0, {}
        for name, pose in newest:
            own, track = slice(start, start := start + pose.dim), self.tracks[name]
            self._note(name, problem, solution, np.zeros(4))
            track.filtered[pose] = covariance[own, own]
            track.filtered = dict(list(track.filtered.items())[-2 * SEARCHED :])
            poses[name] = Mode(1.0, track.path[pose], covariance[own, own])
        return Followed(poses, errors)

    def _tracks(
        self, names: Iterable[str], count: int, *, whole_map: bool = False
    ) -> dict[str, tuple[Track, Submap]]:
        own = {name: self.tracks[name] for name in names}
        return {n: (t, submap_of_track(t, count, whole_map=whole_map)) for n, t in own.items()}

    def _encounters_of(self, tracks: Mapping[str, tuple[Track, Submap]]) -> list[Encounter]:
        return list(self._encounters({name: own.poses[0] for name, (_, own) in tracks.items()}))

    def _met(self, name: str, submap: Submap) -> list[str]:
        """The members that it has met since the start of its submap, as far as theirs go back."""
        starts = {
            each: _latest(self.tracks[each], len(submap.poses) + FOLLOWED) for each in self.members
        }
        links = {each.link[:2] for each in self._encounters(starts | {name: submap.poses[0]})}
        return [each for each in self.members if links & {(name, each), (each, name)}]

    def _first(self, track: Track, submap: Submap, *, exact: bool = False) -> Mode:
        """What earlier solves say of a submap's oldest pose, in place of the poses before it."""
        (values, motion), pose = track.start(submap), submap.poses[0]
        known = next((track.filtered[p] for p in submap.poses if p in track.filtered), None)
        variances = np.maximum(_FIRST[: pose.dim], 0.0 if known is None else known.diagonal())
        mean = se2.compose(motion, values[pose])[: pose.dim]
        return Mode(1.0, mean, np.diag(np.minimum(variances, _EXACT) if exact else variances))

    def _note(self, name: str, problem: Problem, solution: TeamSolution, motion: Array) -> None:
        """Keep a robot's part of a solution, after a `motion` of the map frame."""
        track, poses = self.tracks[name], problem.submaps[name].poses
        solved = se2.compose(motion, solution.in_map(name, poses))[:, : poses[0].dim]
        track.path.update(zip(poses, solved, strict=True))
        if len(track.path) > 2 * MOST_POSES:
            track.path = dict(list(track.path.items())[-MOST_POSES:])
        values = solution.parts[name].values
        track.terms.update((v, x) for v, x in values.items() if not v.in_plane)
        track.terms.update((v, values[v][2:4]) for v in problem.targets if v in values)


def submap_of_track(track: Track, count: int, *, whole_map: bool = False) -> Submap:
    return submap_of(track.policy, count, is_free=track.is_free, whole_map=whole_map)


def _latest(track: Track, count: int) -> Pose:
    """The oldest of its latest `count` poses."""
    return list(islice(reversed(track.policy.linearized.poses), count))[-1]


def _errors(problem: Problem, solution: TeamSolution) -> list[Error]:
    return [
        Error(link, factor, sigmas, problem.encounters.get(factor))
        for link, factors in problem.links.items()
        for factor, sigmas in zip(
            factors, solution.parts[link.robot].errors[problem.rows(link)].tolist(), strict=True
        )
    ]


def _swerve(errors: Sequence[Error]) -> float:
    """The width of loss to try too, if a robot's latest errors all look like outliers."""
    own: dict[str, list[float]] = {}
    for each in sorted(errors, key=lambda each: each.factor.stamp):
        own.setdefault(each.link.robot, []).append(abs(each.sigmas))
    worst = max((float(np.quantile(sizes[-8:], 0.6)) for sizes in own.values()), default=0.0)
    return min(worst, 27.0) * (worst > 3)

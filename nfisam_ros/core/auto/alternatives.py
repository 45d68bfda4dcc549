"""Searches for another place of a resolved beacon, or of the robot, from raw factors."""

from collections.abc import Sequence
from dataclasses import replace
from typing import cast

import numpy as np
from scipy.spatial import KDTree

from nfisam_ros.core import geometry as se2
from nfisam_ros.core.auto.clusters import places, spread, thin
from nfisam_ros.core.auto.levels import Levels
from nfisam_ros.core.auto.linearized import LinearizedGraph, Retired
from nfisam_ros.core.auto.raw_graph import SOLVED, RawGraph
from nfisam_ros.core.auto.subgraph import SEARCHED, latents_for, subgraph_of
from nfisam_ros.core.batch.solutions import REOPENING
from nfisam_ros.core.factors import Factor, Range
from nfisam_ros.core.geometry import Array
from nfisam_ros.core.hypotheses.base import AGREEING, MISFIT
from nfisam_ros.core.results import Mode
from nfisam_ros.core.sampling.laplace import LaplaceMode
from nfisam_ros.core.sampling.mode_search import ELSEWHERE, INLIERS, ModeSearch
from nfisam_ros.core.variables import Point, Pose, Variable, Vector

KEPT = 48  # Of a beacon's ranges from marginalised poses.
_APART = 5.0  # Sigmas of a typical error between two places that are not the same mode.
_SAME_PLACE = 0.03  # A share of the range: about half the way between two keyframes.
_WITNESSES = 8  # Ranges that show where a beacon has fitted.


class Alternatives:
    """Searches for other places. It keeps some ranges of marginalised poses for that."""

    def __init__(self, linearized: LinearizedGraph, levels: Levels) -> None:
        self._linearized, self._levels = linearized, levels
        # Each range comes with its pose about the beacon.
        self._kept: dict[Point, list[tuple[Range, Array]]] = {}

    def keep(self, leaving: Sequence[Pose]) -> None:
        """Keep some ranges of poses that will be marginalised, relative to their beacons."""
        smoother, ranges = self._linearized.smoother, dict[Point, list[Range]]()
        for factor in (f for pose in leaving for f in smoother.factors_of[pose]):
            if isinstance(factor, Range) and not isinstance(factor.beacon, Retired):
                for past in (v for v in factor.variables if isinstance(v, Vector) and v.is_past):
                    factor = cast(Range, factor.renamed(past, past.present))
                ranges.setdefault(factor.beacon, []).append(factor)
        for beacon, own in ranges.items():
            poses = smoother.state.values(factor.pose for factor in own).reshape(len(own), -1)
            poses[:, :2] -= smoother.state[beacon][:2]
            kept = [*self._kept.get(beacon, []), *zip(own, poses, strict=True)]
            antennas = np.array([se2.transform(pose, factor.antenna) for factor, pose in kept])
            antennas = np.hstack([antennas, [pose[3:] for _, pose in kept]])
            self._kept[beacon] = [kept[i] for i in spread(antennas, KEPT)]

    def forget(self, beacon: Point) -> None:
        """Drop a beacon's kept ranges."""
        self._kept.pop(beacon, None)

    def raw(self, beacon: Point) -> list[Factor]:
        """A beacon's linearised factors, oldest first."""
        poses = self._linearized.poses
        own = [factor for factor in self._linearized.smoother.factors_of[beacon] if factor.reusable]
        return sorted(own, key=lambda factor: poses.get(Pose(factor.variables[0]), 0))

    def priors_and_measurements(self, beacon: Point) -> tuple[list[Factor], list[Factor]]:
        """Of those, the ones on it alone, and the others."""
        raw = self.raw(beacon)
        return [f for f in raw if not f.variables[1:]], [f for f in raw if f.variables[1:]]

    def revived(self, beacon: Point, live: list[Factor], *, inflated: bool) -> list[Factor]:
        """The kept ranges, expressed from the oldest pose that the beacon's live factors have."""
        smoother, kept = self._linearized.smoother, self._kept.get(beacon)
        pose = next((v for f in live for v in f.variables if isinstance(v, Pose)), None)
        if not kept or pose is None:
            return []
        there, variance = smoother.state[beacon][:2], 0.0
        if inflated:
            variance = (self._linearized.relative_loadings(pose, beacon) ** 2).sum()
        poses = np.array([at for _, at in kept]) + np.append(there, np.zeros(pose.dim - 2))
        return [
            factor.from_pose(
                factor.pose, pose, seen, np.sqrt(variance + inflated * factor.sigma**2)
            )
            for (factor, _), seen in zip(
                kept, se2.between(smoother.state[pose], poses), strict=True
            )
        ]

    def has_alternative(self, beacon: Point) -> bool:
        """Whether a credible solution has it elsewhere. A search on the present path starts it."""
        linearized, (priors, measured) = self._linearized, self.priors_and_measurements(beacon)
        priors, live = ([f for f in own if not f.components()] for own in (priors, measured))
        if not live or self.has_mapped_beacon(priors, live):
            return False
        linearized.smoother.solve()
        revived = self.revived(beacon, live, inflated=False)
        modes = self.search(beacon, revived + live, bending=False, priors=priors)
        if not len(others := _other_places(modes, self._here(modes.best))):
            return False
        if not any(isinstance(factor.variables[0], Pose) for factor in live):
            return modes.elsewhere > REOPENING
        factors = [*priors, *revived, *thin(linearized, live, SOLVED)]
        graph = RawGraph(linearized, factors, [beacon])
        solutions = graph.solve([{}, *(graph.start_at(modes.problem, state) for state in others)])
        explains = solutions.inliers(beacon) >= INLIERS  # Only then has it earned the hysteresis.
        return solutions.odds_elsewhere(beacon) > (REOPENING if explains else ELSEWHERE)

    def has_mapped_beacon(self, priors: list[Factor], factors: list[Factor]) -> bool:
        """Whether a prior is so narrow that no mirror image fits into it."""
        length = float(np.median([factor.length for factor in factors[-SEARCHED:]]))
        return any(p.rigid and p.covariance.trace() < (length / 50) ** 2 for p in priors)  # type: ignore[attr-defined]

    def place_by(self, beacon: Point, factors: Sequence[Factor]) -> Array | None:
        """Its value, if these factors alone agree on a place that is not the present one."""
        modes = self.search(beacon, factors, bending=True)
        if not (_is_sure(modes) and (mode := modes.best).excludes(self._here(mode))[0]):
            return None
        (block,) = mode.problem.blocks
        return block.value(mode.state[mode.own], self._linearized.oriented(block.reference))

    def has_fitted_at(self, beacon: Point, misfits: Sequence[Factor]) -> bool:
        """Whether it used to fit where these were measured."""
        linearized, later = self._linearized, set(misfits)
        raw = [f for f in self.raw(beacon) if f.variables[0] in linearized.poses and f not in later]
        fitting = [f for f, own in linearized.smoother.errors(raw).items() if abs(own[0]) < MISFIT]
        then = [
            at[:2] + linearized.smoother.state[beacon][:2] for _, at in self._kept.get(beacon, ())
        ]
        then += list(places(linearized, fitting)[:, :2]) if fitting else []
        if len(then) < _WITNESSES:  # Only a map supports that place.
            return True
        apart = KDTree(then).query(places(linearized, misfits)[:, :2])[0]
        return bool(np.median(apart) < _SAME_PLACE * np.median([f.length for f in misfits]))

    def relocalize(self, misfits: Sequence[Sequence[Factor]]) -> Mode | None:
        """The robot's pose, if each beacon's latest misfitting factors agree on another one."""
        linearized, poses = self._linearized, self._linearized.poses
        share = SEARCHED // len(misfits) + 1
        factors = [f for own in misfits for f in thin(linearized, own[len(own) // 4 :], share)]
        factors.sort(key=lambda factor: poses.get(Pose(factor.variables[0]), 0))
        robot: set[Variable] = {v for f in factors for v in f.variables if isinstance(v, Pose)}
        subgraph = subgraph_of(
            linearized,
            factors,
            lambda v: "robot" if v in robot else None,
            latents_for(factors),
            inflation=self._linearized.inflation,
        )
        modes, (block,) = ModeSearch(subgraph.problem), subgraph.problem.blocks
        if not _is_sure(modes):
            return None
        pivot = block.pose(
            modes.best.state[subgraph.problem.columns[block]], linearized.oriented(block.reference)
        )
        state, newest = linearized.smoother.state, next(reversed(poses))
        pose = se2.compose(pivot, se2.between(state[block.pivot], state[newest]))
        ring = (
            block.placing.ring(block.pivot, {v: state[v] for v in subgraph.variables})
            if block.placing
            else None
        )
        sigma = 3 * ring.sigma if ring else 1.0
        return Mode(1.0, pose, np.diag([sigma, sigma, 0.2, sigma][: len(pose)]) ** 2)

    def search(
        self,
        beacon: Point,
        factors: Sequence[Factor],
        *,
        bending: bool,
        priors: Sequence[Factor] = (),
    ) -> ModeSearch:
        """The search for a beacon by these factors alone. The trajectory may be `bending`."""
        chosen = thin(self._linearized, factors, SEARCHED)
        subgraph = subgraph_of(
            self._linearized,
            [*chosen, *priors],
            lambda v: v if v == beacon else None,
            latents_for(chosen) * bending,
            inflation=self._linearized.inflation,
            stand_for=dict.fromkeys(chosen, len(factors) / len(chosen)),
        )
        problem = subgraph.problem
        if self._levels.is_level(beacon):
            problem = self._levels.flattened(problem, self._linearized.smoother.state[beacon][-1])
        if bending:
            return ModeSearch(problem)
        # The calibration is held where the Gaussian cliques have it, so their model must serve.
        level = [replace(block, free_height=False) for block in problem.blocks]
        return ModeSearch(problem.with_blocks(level))

    def _here(self, mode: LaplaceMode) -> Array:
        """A searched beacon's present coordinates."""
        linearized, (block,) = self._linearized, mode.problem.blocks
        pose = linearized.oriented(block.pivot)
        extras = linearized.smoother.state[block.pivot][2 : 2 + len(block.prior.means)]
        return block.coordinates(pose, linearized.oriented(block.reference), extras)[None]


def _other_places(modes: ModeSearch, here: Array) -> Array:
    """The two likeliest modes of a search that are away from `here`.

    A beacon that was moved fits its old ranges here and its new ones there. An image fits both.
    So once the likeliest mode is of other factors, only those that fit both count.
    """
    problem, cells = modes.problem, modes.cells
    (block,), masses = problem.blocks, cells.log_masses
    highest = masses >= np.where(cells.neighbours(), masses, -np.inf).max(1)
    optima = cells.means[highest & np.isfinite(masses)]
    states = np.vstack([here, optima[np.argsort(problem.energy(optima, problem.terms.heat()))]])
    fits = np.abs(problem.errors(states).errors) < MISFIT
    places = se2.position_of(block.pose(states, np.zeros(3)))
    slope = np.median(np.linalg.norm(problem.jacobians(here)[0, :, 1:2], axis=1))
    far = np.linalg.norm(places - places[0], axis=1) * slope > _APART
    alike = (fits & fits[0]).sum(1) >= AGREEING * fits[0].sum()
    return np.asarray(states[far & (alike | alike[1:2].all())][:2])


def _is_sure(modes: ModeSearch) -> bool:
    return (
        modes.unimodal and modes.best.inliers > AGREEING and (modes.best.gaussian or modes.compact)
    )

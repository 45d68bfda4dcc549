"""What the default mode reports: samples, beacons with their modes, the pose and the path."""

from collections.abc import Callable, Container, Sequence
from functools import cached_property, wraps
from itertools import accumulate
from typing import Any, TypeVar, cast

import numpy as np

from nfisam_ros.core import geometry as se2
from nfisam_ros.core.auto.clique import FlowClique
from nfisam_ros.core.auto.downward import DownwardPass
from nfisam_ros.core.auto.levels import Levels
from nfisam_ros.core.auto.linearized import LinearizedGraph, Retired
from nfisam_ros.core.auto.skew import Skew
from nfisam_ros.core.datum import projection
from nfisam_ros.core.factors import Factor
from nfisam_ros.core.gaussian.curved import with_bend
from nfisam_ros.core.geometry import Array, Indices
from nfisam_ros.core.hypotheses.tails import TAILS
from nfisam_ros.core.modes import (
    ABOVE_OR_BELOW,
    advice,
    level_images,
    modes_of,
    plane_groups,
    ring_groups,
)
from nfisam_ros.core.policy import Posterior
from nfisam_ros.core.results import Beacon, Mode
from nfisam_ros.core.sampling.blocks import Block
from nfisam_ros.core.sampling.refine import Near, refine_samples
from nfisam_ros.core.tree import Draw
from nfisam_ros.core.variables import BeaconVariable, Point, Pose, SpatialBeaconVariable, Variable

_SHAPED = 0.5  # A beacon may have several modes if the latents make more of its variance.
_MEAN_SAMPLES = 1000  # Samples that average a long path, to within 3% of its sigmas.
_PLANE_POSES = 200  # So many set the plane of a path.
_SMALL, _SWEEPS = 100, 3  # A graph of so few factors is also refined as a whole.
_WAITING = "it waits for the robot's pose among the known beacons"
_MIRRORED = "the odometry's drift could have made up its gentle curve: turn more sharply"
_NEARLY_LEVEL = "its height is still ambiguous: climb or sink, or pass closer"
_WIDE = "it is uncertain by much of its distance from the path: turn near it, or state its height"
_ANYWHERE = np.diag([1e6, 1e6, np.pi**2 / 3, 1e6])  # A pose of which nothing is known.
_SAMPLE, _SUMMARY = 0, 1  # Streams of random numbers.

Method = TypeVar("Method", bound=Callable[..., Any])


def _query(method: Method) -> Method:
    @wraps(method)
    def reading(self: "AutoPosterior", *args: Any, **kwargs: Any) -> Any:
        with self._linearized.smoother.reading():
            return method(self, *args, **kwargs)

    return cast(Method, reading)


class AutoPosterior(Posterior):
    """The summaries of a `DownwardPass`. The `cliques` come largest first."""

    def __init__(
        self,
        linearized: LinearizedGraph,
        cliques: Sequence[FlowClique],
        senders: Container[FlowClique],
        decided: Sequence[tuple[Factor, Array]],
        mirrored: Container[object],
        levels: Levels,
        seed: int,
    ) -> None:
        self._linearized, self._cliques, self._decided = linearized, cliques[::-1], decided
        self._seed, self._mirrored, self._levels = [seed, linearized.step], mirrored, levels
        self._down = DownwardPass(linearized, self._cliques, senders, [*self._seed, _SUMMARY])
        self._floating = {component: c for c in cliques for component in c.group.floating}

    def sample(self, n: int, *, refine: bool, recent: int | None = None) -> dict[Variable, Array]:
        return self.sample_with((), n, refine=refine, recent=recent)

    @_query
    def sample_with(
        self, poses: Sequence[Variable], n: int, *, refine: bool, recent: int | None
    ) -> dict[Variable, Array]:
        rng, live = np.random.default_rng([*self._seed, _SAMPLE]), list(self._linearized.poses)
        poses = live if recent is None else [*poses, *live[max(len(live) - recent, 0) :]]
        others = [v for v in self._linearized.smoother.state.columns if not isinstance(v, Pose)]
        samples = self._down.draw(
            [*poses, *others], Draw(n, rng, refine=refine), archived=recent is None
        )
        if refine and recent is None and (factors := self._small_graph(samples)):
            refine_samples(samples, factors, rng, _SWEEPS, jumps=False)
        for beacon in filter(self._levels.is_level, samples):
            draws = samples[beacon]
            signs = np.where(rng.random(n) < self._levels.above(beacon), 1, -1)
            draws[:, -1], draws[:, 2] = draws[:, -1] + signs * np.sqrt(draws[:, 2].clip(0)), 0.0
        for beacon in filter(self._is_skewed, samples):
            samples[beacon][:, beacon.axes] = self._skew.samples(samples[beacon][:, beacon.axes])
        asked = set(poses)
        unasked = {pose for pose in self._linearized.poses if pose not in asked}
        return {v: x for v, x in samples.items() if v not in unasked and not isinstance(v, Retired)}

    @_query
    def beacons(self) -> dict[Point, Beacon]:
        components = {
            v: component
            for v, component in self._linearized.component_of.items()
            if isinstance(v, Point) and not isinstance(v, Retired)
            if component in self._floating or not component.isolated
        }
        found, shaped = self._gaussian(
            [v for v in components if components[v] not in self._floating]
        )
        if drawn := [point for point in components if point not in found] + shaped:
            held = [point for point in drawn if point in self._linearized.smoother.state]
            states, samples = self._down.summary(held)
            for point in drawn:
                modes = self._modes(point, states, samples[point][:, point.axes])
                if len(modes) > 1 or point not in found:
                    is_own_ambiguity = components[point].isolated or point in found
                    cause = _MIRRORED if point in self._mirrored else advice(modes)
                    found[point] = Beacon(False, modes, cause if is_own_ambiguity else _WAITING)
        return {point: found[point] for point in components}

    @_query
    def pose(self, pose: Pose) -> Mode:
        if self._linearized.component_of[pose] in self._floating:
            return self._heaviest(pose)[0]
        mean, covariance, _ = self._down.moments([pose])
        mean[2] = se2.wrap(mean[2])
        if (
            self._linearized.component_of[pose] is not self._linearized.map
            and self._linearized.has_mapped_beacon()
        ):
            return Mode(1.0, mean, _ANYWHERE[: pose.dim, : pose.dim])
        return Mode(1.0, mean, covariance if self._down.turns else with_bend(covariance))

    @_query
    def path(self) -> dict[Pose, Array]:
        linearized, state = self._linearized, self._linearized.smoother.state
        if not linearized.poses:
            return {}
        linearized.smoother.solve()
        newest, values = next(reversed(linearized.poses)), self._down.centre()
        poses = linearized.archive.poses((values or state).__getitem__)
        means = state.values(linearized.poses).reshape(-1, newest.dim)
        poses.update(
            {p: values[p] for p in linearized.poses}
            if values
            else zip(linearized.poses, means, strict=True)
        )
        frame: Array = np.zeros(3)
        if linearized.component_of[newest] in self._floating:
            frame = se2.compose(self._heaviest(newest)[0].mean, se2.inverse(poses[newest]))
        return dict(zip(poses, se2.compose(frame, np.array(list(poses.values()))), strict=True))

    @_query
    def mean_poses(self) -> dict[Pose, Array]:
        poses = list(self._linearized.poses)
        if self._down.messages or any(not component.isolated for component in self._floating):
            samples = self._down.summary(poses, None if len(poses) < 200 else _MEAN_SAMPLES)[1]
        else:
            samples = self._down.antithetic_draws(poses) if poses else {}
        return {pose: se2.mean_pose(samples[pose]) for pose in poses}

    @_query
    def moments(self, variables: Sequence[Variable]) -> tuple[Array, Array]:
        return self._down.moments(variables)[:2]

    @_query
    def covariance(
        self, variables: Sequence[Variable], datum_points: Sequence[Variable] = ()
    ) -> Array:
        if not datum_points:
            return self._down.linear_moments(variables)[1]
        state = self._linearized.smoother.state
        distinct = list(dict.fromkeys([*variables, *datum_points]))
        columns = state.joined([*variables, *datum_points])
        # The cliques are blind to a turn of the points at which they are linearised, and no others.
        draws = projection(variables, datum_points, state.origin[columns])
        return self._down.linear_moments(
            distinct, draws @ (columns[:, None] == state.joined(distinct))
        )[1]

    @_query
    def gaussian_means(self) -> dict[Variable, Array]:
        if self._down.messages:
            return {}
        linearized, state = self._linearized, self._linearized.smoother.state
        linearized.smoother.solve()
        fixed = (v for v in state.columns if linearized.component_of.get(v) not in self._floating)
        return {variable: state[variable] for variable in fixed}

    @_query
    def extras(self) -> dict[Point, tuple[Array, Array]]:
        beacons = [v for v in self._linearized.component_of if isinstance(v, BeaconVariable)]
        gaussian = [
            v
            for v in beacons
            if v in self._linearized.smoother.state and not isinstance(v, Retired)
        ]
        found: dict[Point, tuple[Array, Array]] = {}
        for start in range(0, len(gaussian), 32):
            part = gaussian[start : start + 32]
            mean, covariance, _ = self._down.linear_moments(part)
            sigmas = np.sqrt(covariance.diagonal())
            found.update(
                (v, (mean[own][2:], sigmas[own][2:]))
                for v, own in zip(part, _spans(part), strict=True)
            )
        for clique in self._cliques:
            for block, at in clique.problem.columns.items():
                if isinstance(block.pivot, BeaconVariable) and block.isolated:
                    draws = block.value(clique.particles[:, at], self._reference(clique, block))[
                        :, 2:
                    ]
                    found[block.pivot] = draws.mean(0), draws.std(0)
        return found

    def associations(self) -> list[tuple[Factor, Array]]:
        found = list(self._decided)
        for clique in self._cliques:
            terms = clique.problem.terms
            if terms.has_mixtures:
                shares = terms.sums(clique.problem.errors(clique.particles), terms.heat()).shares
                own = zip(terms.factors, terms.by_factor(shares.mean(0)), strict=True)
                found += [(factor, chances) for factor, chances in own if len(chances) > 1]
        return found

    @cached_property
    def _skew(self) -> Skew:
        poses = list(self._linearized.poses)
        values = self._linearized.smoother.state.values(poses[:: len(poses) // _PLANE_POSES + 1])
        return Skew(se2.position_of(values.reshape(-1, poses[0].dim)))

    def _is_skewed(self, variable: Variable) -> bool:
        """Whether it is a solid beacon that the Gaussian cliques hold, by its ranges alone."""
        linearized = self._linearized
        if not isinstance(variable, SpatialBeaconVariable) or self._levels.is_level(variable):
            return False
        is_mapped = (
            bool(linearized.poses) and linearized.component_of.get(variable) is linearized.map
        )
        return is_mapped and all(f.variables[1:] for f in linearized.smoother.factors_of[variable])

    def _gaussian(self, points: Sequence[Point]) -> tuple[dict[Point, Beacon], list[Point]]:
        """These beacons by their moments, and those that flow cliques may give several modes."""
        linearized, found, shaped = self._linearized, {}, []
        surveyed = linearized.has_mapped_beacon()
        for start in range(0, len(points), 64):
            part = points[start : start + 64]
            mean, covariance, explained = self._down.moments(part)
            for point, own in zip(part, _spans(part), strict=True):
                placed = linearized.component_of[point] is linearized.map or not surveyed
                is_level = self._levels.is_level(point)
                describe = self._level if is_level else self._point
                found[point] = describe(point, mean[own], covariance[own, own], placed)
                if not is_level and (explained[own][point.axes] > _SHAPED).any():
                    shaped.append(point)
        return found, shaped

    def _point(self, point: Point, mean: Array, covariance: Array, placed: bool) -> Beacon:
        """A beacon with these moments, and one mode."""
        place, marginal = mean[point.axes], covariance[np.ix_(point.axes, point.axes)]
        marginal = self._skew.covariance(place, marginal) if self._is_skewed(point) else marginal
        modes, provisional = (Mode(1.0, place, marginal),), self._levels.provisional
        if not placed:
            return Beacon(False, modes, _WAITING)
        if point not in provisional:
            return Beacon(True, modes, "")
        return Beacon(False, modes, _NEARLY_LEVEL if provisional.is_near_plane(point) else _WIDE)

    def _modes(self, point: Point, states: dict[object, Array], places: Array) -> tuple[Mode, ...]:
        """Of a beacon's samples. No batch solve has given these their tails."""
        inflation = 1 + TAILS * self._linearized.is_real
        found = modes_of(places, self._mode_indices(point, states, places))
        return tuple(mode._replace(covariance=inflation * mode.covariance) for mode, _ in found)

    def _level(self, point: Point, mean: Array, covariance: Array, placed: bool) -> Beacon:
        """A level beacon with these moments."""
        modes = level_images(mean, covariance, self._levels.above(point))
        if not placed:
            return Beacon(False, modes, _WAITING)
        if self._levels.is_resolved(point):
            return Beacon(True, modes, "")
        return Beacon(False, modes, ABOVE_OR_BELOW if modes[1:] else _NEARLY_LEVEL, float(mean[-1]))

    def _reference(self, clique: FlowClique, block: Block) -> Array:
        """A block's reference pose in each of the clique's particles, if its z matters."""
        if not block.pivot.spatial:
            return np.zeros(3)
        return clique.problem.pose(clique.problem.values(clique.particles), block.reference)

    def _small_graph(self, samples: dict[Variable, Array]) -> list[Factor]:
        """All raw factors and priors, if they are so few that samples can be refined as a whole.

        That corrects what the Gaussian cliques leave out of a mode that is curved.
        """
        gauges = {component.gauge for component in self._floating}
        factors = [factor for factor in self._linearized.smoother.factors() if factor not in gauges]
        factors += [
            f for c in self._cliques for cluster in c.group.clusters for f in cluster.factors
        ]
        if len(factors) > _SMALL or not all(factor.reusable for factor in factors):
            return []
        if any(variable.extras for variable in samples):  # Their priors are no factors.
            return []
        for block in (block for clique in self._cliques for block in clique.problem.blocks):
            if block.reach < np.inf:
                centre = samples[block.reference][:, :2].mean(0) if block.reference else np.zeros(2)
                factors.append(Near(block.pivot, centre, block.reach))
        return factors if all(v in samples for f in factors for v in f.variables) else []

    def _heaviest(self, pose: Pose) -> tuple[Mode, Indices]:
        samples = self._down.summary([pose])[1][pose]
        return modes_of(samples, plane_groups(se2.position_of(samples), arcs=True), poses=True)[0]

    def _mode_indices(
        self, point: Point, states: dict[object, Array], samples: Array
    ) -> list[Indices]:
        """The samples of each mode. The uncertainty of the map's frame makes no further modes."""
        component = self._linearized.component_of[point]
        if not component.isolated:
            return plane_groups(samples, arcs=component in self._floating)
        clique = self._floating[component]
        block = clique.problem.blocks[clique.frontals.index(point)]
        if (
            not block.polar
            or block.has_z
            or self._linearized.component_of[cast(Variable, block.reference)] in self._floating
        ):
            return plane_groups(samples, arcs=True)
        groups = ring_groups(*block.place(states[clique][:, clique.problem.columns[block]]).T)
        if clique.from_rings and len(self._down.messages) < 2:
            return groups
        return [draws[own] for draws in groups for own in plane_groups(samples[draws], arcs=False)]


def _spans(variables: Sequence[Variable]) -> list[slice]:
    """Where each variable is among their joined values."""
    ends = accumulate(variable.dim for variable in variables)
    return [slice(end - v.dim, end) for v, end in zip(variables, ends, strict=True)]

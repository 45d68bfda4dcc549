"""The posterior of `paper` mode: samples, their summaries, and the warnings about them."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from nfisam_ros.core import geometry as se2
from nfisam_ros.core.factors import AmbiguousRange, Factor
from nfisam_ros.core.geometry import Array
from nfisam_ros.core.journal import FAILURES
from nfisam_ros.core.modes import advice, modes_of, plane_groups
from nfisam_ros.core.paper.correction import Correction, can_correct
from nfisam_ros.core.paper.fitted import PATH_SAMPLES, FittedTree
from nfisam_ros.core.policy import Posterior
from nfisam_ros.core.results import Beacon, Mode
from nfisam_ros.core.sampling.refine import refine_samples
from nfisam_ros.core.variables import Point, Pose, Variable

_SUMMARY_SAMPLES = 1000  # Samples. A mode of 1% needs more than a mean does.
_SWEEPS = 8  # Of the Metropolis moves that refine the final samples.
_LIGHTEST = 0.02  # A flow leaves a little mass between its modes, which is no mode.
_RAY = 0.3  # A ray's least sigma over its distance, and its greatest width over its length.
_LATEST = 200  # Factors among which associations are reported.
_MOST_GAP = 10.0  # Nats between flows and their factors, beyond which their draws are in doubt.


class PaperPosterior(Posterior):
    """The flows as they were trained. Every summary is taken from their draws."""

    def __init__(self, graph: FittedTree, warnings: Sequence[str] = ()) -> None:
        self._graph, self._warnings = graph, list(warnings)

    def take_warnings(self) -> list[str]:
        """Why the answers since the last call may be wrong."""
        worst = max(self._graph.tree.top_down(), key=lambda c: c.density.gap, default=None)
        if self._warnings or worst is None or worst.density.gap <= _MOST_GAP:
            return list(self._warnings)
        return [
            f"the flow of {worst.frontals[0]} disagrees with its factors, so the posterior may be "
            "wrong; use auto mode"
        ]

    def sample(self, n: int, *, refine: bool, recent: int | None = None) -> dict[Variable, Array]:
        graph, poses = self._graph, list(self._graph.means)
        if recent is not None:
            wanted = [*poses[max(len(poses) - recent, 0) :], *self._others]
            return self._latest(graph.draw(n, wanted, 1).values, recent)
        draw = graph.draw(n, None, 1)
        if refine and graph.factors and graph.is_whole:
            refine_samples(draw.values, graph.factors, draw.rng, _SWEEPS, jumps=True)
        return graph.shown(draw.values)

    def beacons(self) -> dict[Point, Beacon]:
        values = self._top
        frames = [values[pose] for pose in list(self._graph.means)[-1:]]
        return {v: _beacon(rows, frames) for v, rows in values.items() if isinstance(v, Point)}

    def places(self) -> dict[Point, Array]:
        """Where the resolved beacons are."""
        return {point: b.position for point, b in self.beacons().items() if b.resolved}

    def pose(self, pose: Pose) -> Mode:
        rows = self._rows([pose])[pose]
        return modes_of(rows, [np.arange(len(rows))], poses=True)[0][0]

    def path(self) -> dict[Pose, Array]:
        if self._graph.stale:
            return self.mean_poses()
        top = {v: se2.mean_pose(rows) for v, rows in self._top.items() if isinstance(v, Pose)}
        return {**self._archived, **self._graph.means, **top}

    def mean_poses(self) -> dict[Pose, Array]:
        poses = (pose for pose in self._graph.means if pose in self._all)
        return self._archived | {pose: se2.mean_pose(self._all[pose]) for pose in poses}

    def moments(self, variables: Sequence[Variable]) -> tuple[Array, Array]:
        values = self._rows(variables)
        joined = np.hstack([values[variable] for variable in variables])
        return joined.mean(0), np.cov(joined.T)

    def associations(self) -> list[tuple[Factor, Array]]:
        ranges = [f for f in self._graph.factors[-_LATEST:] if isinstance(f, AmbiguousRange)]
        ranges = [factor for factor in ranges if factor.components()]
        values = self._draw(PATH_SAMPLES, [f.pose for f in ranges]) if ranges else {}
        return [(factor, factor.probabilities(values).mean(0)) for factor in ranges]

    def _latest(self, values: dict[Variable, Array], recent: int | None) -> dict[Variable, Array]:
        """As the caller sees them: with all poses, or with only the `recent` ones."""
        poses = list(self._graph.means)
        old = set() if recent is None else set(poses[: max(len(poses) - recent, 0)])
        return self._graph.shown({v: rows for v, rows in values.items() if v not in old})

    def _draw(self, n: int, variables: Sequence[Variable] | None) -> dict[Variable, Array]:
        """At least n rows for a summary, of at least these variables."""
        return self._graph.draw(n, variables).values

    @cached_property
    def _archived(self) -> dict[Pose, Array]:
        return self._graph.archive.poses(self.places()) if self._graph.archive else {}

    @cached_property
    def _others(self) -> list[Variable]:
        return [
            variable for variable in self._graph.tree.clique_of if not isinstance(variable, Pose)
        ]

    @cached_property
    def _top(self) -> dict[Variable, Array]:
        """The newest pose and all that is no pose, which lie at the root."""
        graph = self._graph
        return graph.shown(self._draw(_SUMMARY_SAMPLES, [*list(graph.means)[-1:], *self._others]))

    @cached_property
    def _all(self) -> dict[Variable, Array]:
        return self._graph.shown(self._draw(_SUMMARY_SAMPLES, None))

    def _rows(self, variables: Sequence[Variable]) -> dict[Variable, Array]:
        return self._top if all(variable in self._top for variable in variables) else self._all


class CorrectedPosterior(PaperPosterior):
    """Every summary is taken from samples that follow the raw factors."""

    def __init__(self, graph: FittedTree) -> None:
        super().__init__(graph)
        flows = [clique.density for clique in graph.tree.top_down()]
        self._correction = Correction(graph.factors, flows, [*graph.seed, 2])

    def take_warnings(self) -> list[str]:
        warnings, self._warnings = self._warnings, []
        return [*self._correction.warnings, *warnings]

    def sample(self, n: int, *, refine: bool, recent: int | None = None) -> dict[Variable, Array]:
        if refine:
            values = self._correction.refined(n)
        else:
            values, self._warnings = self._correction.unrefined(n)
        return self._latest(values, recent)

    def _draw(self, n: int, variables: Sequence[Variable] | None) -> dict[Variable, Array]:
        return self._correction.rows


def final_posterior(graph: FittedTree) -> PaperPosterior:
    """Corrected against the raw factors where that is possible, and else with its warnings."""
    if graph.is_whole and can_correct(graph.factors):
        try:
            return CorrectedPosterior(graph)
        except FAILURES as error:
            cause = f"{type(error).__name__}: {error}".splitlines()[0]
            warning = f"the flows' correction failed ({cause}), so the posterior may be wrong"
    elif sum(clique.density.gap for clique in graph.tree.top_down()) > _MOST_GAP:
        warning = "the flows' errors add up uncorrected on this graph, so the posterior is rough"
    else:
        return PaperPosterior(graph)
    return PaperPosterior(graph, [f"{warning}; use auto mode"])


def _beacon(points: Array, frames: list[Array]) -> Beacon:
    """An uncertain frame, the map's or the robot's, makes no modes: the simpler view counts."""
    views = [points, *(se2.untransform(frame, points) for frame in frames)]
    options = [
        [rows for rows in plane_groups(view, arcs=True) if len(rows) > _LIGHTEST * len(points)]
        for view in views
    ]
    modes = tuple(mode for mode, _ in modes_of(points, min(options, key=len)))
    if len(modes) == 1 and not any(_is_ray(points, seen) for seen in views[1:]):
        return Beacon(True, modes)
    return Beacon(False, modes, advice(modes))


def _is_ray(points: Array, seen: Array) -> bool:
    """Whether the robot knows a beacon's direction but hardly its distance, as from one bearing.

    A lost robot sees even a surveyed beacon like that, so it must be as long in the map.
    """
    (_, in_map), (across, along) = (
        np.sqrt(np.linalg.eigvalsh(np.cov(view.T)).clip(0)) for view in (points, seen)
    )
    return bool(across < _RAY * along and min(along, in_map) > _RAY * np.hypot(*seen.mean(0)))

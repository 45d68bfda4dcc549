"""The default mode: spline flows while a beacon is ambiguous, closed-form affine flows after."""

import time
from collections.abc import Sequence

import numpy as np

from nfisam_ros.core import geometry as se2
from nfisam_ros.core.ambiguous.clique import FlowClique
from nfisam_ros.core.auto import admission, association, audit, chain, sampling, window
from nfisam_ros.core.auto.belief import Belief
from nfisam_ros.core.factors import AmbiguousRange, Factor, PointPrior, PosePrior, Range
from nfisam_ros.core.geometry import Array
from nfisam_ros.core.results import Update
from nfisam_ros.core.variables import Point, Pose, Variable

_FIT, _DRAW = 0, 1  # Streams of random numbers.


class AutoSolver:
    """Updates a `Belief`. Its draws depend on the seed and the factors, not on earlier calls.

    Poses older than `window` steps are marginalised; 0 keeps them all.
    """

    def __init__(self, seed: int, *, window: int = 0, caution: float = 1.0) -> None:
        self.belief = Belief(caution)
        self._seed, self._window = seed, window
        self._joint: tuple[int, FlowClique] | None = None  # With the effort that it was given.

    def update(self, factors: Sequence[Factor], *, fit_flow: bool = True) -> Update:
        """The upward pass. Without `fit_flow`, the flow clique is fitted when it is next needed."""
        started, belief = time.perf_counter(), self.belief
        before = belief.smoother.refitted
        gauge = self._gauge_for(factors)
        chain.check(belief, factors)
        steps = chain.steps(
            [gauge, *factors] if gauge else factors, belief.poses, gauge or belief.gauge
        )
        if gauge:
            # What was surveyed so far lies in a frame that the first pose has yet to find.
            belief.gauge = gauge
            surveys = [f for f in belief.smoother.factors() if isinstance(f.variables[0], Point)]
            belief.smoother.update([], surveys)
            steps[0].factors[:0] = surveys
        belief.innovations = []
        self._joint = None
        for step in steps:
            self._take(step)
        with belief.smoother.reading():
            flows = (
                fit_flow and bool(sampling.ambiguity(belief).bodies) and bool(self._joint_clique())
            )
        events, belief.events = belief.events, []
        return Update(
            time.perf_counter() - started,
            int(flows),
            belief.smoother.refitted - before,
            *(
                tuple(b for k, b in events if k == kind)
                for kind in ("resolved", "reopened", "moved")
            ),
        )

    def float_from(self, pose: Pose, mean: Array) -> PosePrior:
        """A factor that starts a first pose whose place among the surveyed beacons is unknown."""
        self.belief.gauge = PosePrior(pose, mean, 1e-8 * np.eye(3))
        return self.belief.gauge

    def forget(self, beacon: Point) -> None:
        """Drop a beacon. It starts afresh if it is heard again."""
        belief, self._joint = self.belief, None
        audit.retire(belief, beacon)
        belief.loose = [factor for factor in belief.loose if beacon not in factor.beacons]
        belief.deferred = [factor for factor in belief.deferred if beacon not in factor.variables]
        if belief.survey.pop(beacon, None):
            track = belief.surveyed
            track.pending = [factor for factor in track.pending if factor.beacon != beacon]
            track.finding, track.unsearched = None, len(track.pending)

    def finish(self) -> None:
        """Give every ambiguous beacon a last search, and iterate to convergence."""
        self._joint = None
        for track in self.belief.waiting.values():
            track.leaf = None
        self.belief.smoother.converge()
        admission.search(self.belief, everything=True)
        self.belief.smoother.converge()

    def sample(
        self, n: int, *, refine: bool, recent: int | None = None, effort: int = 1
    ) -> dict[Variable, Array]:
        """The downward pass. More `effort` buys a flow fitted on more and better samples."""
        if not self.belief.smoother.factors_of:
            return {}
        joint, leaves = self._joint_clique(effort), sampling.ambiguity(self.belief).leaves
        rng = self._rng(_DRAW)
        return sampling.draw(self.belief, joint, leaves, n, rng, refine=refine, recent=recent)

    def _joint_clique(self, effort: int = 1) -> FlowClique | None:
        if self._joint is None or self._joint[0] != effort:
            found = sampling.ambiguity(self.belief)
            if not found.bodies and not found.loose:
                return None
            smoother, rng = self.belief.smoother, self._rng(_FIT)
            self._joint = (
                effort,
                FlowClique(smoother, found.bodies, found.loose, rng, effort=effort),
            )
        return self._joint[1]

    def _rng(self, stream: int) -> np.random.Generator:
        return np.random.default_rng([self._seed, stream, self.belief.step])

    def _gauge_for(self, factors: Sequence[Factor]) -> PosePrior | None:
        """If the first poses come with no prior, one that holds the very first at the origin."""
        poses = [v for f in factors for v in f.variables if isinstance(v, Pose)]
        if self.belief.step or not poses or any(isinstance(f, PosePrior) for f in factors):
            return None
        return PosePrior(poses[0], np.zeros(3), 1e-8 * np.eye(3))

    def _take(self, step: chain.Step) -> None:
        belief = self.belief
        ranges = [f for f in step.factors if isinstance(f, AmbiguousRange)]
        others = [f for f in step.factors if not isinstance(f, AmbiguousRange)]
        if step.pose is not None and step.start is not None:
            chain.add_pose(belief, step.pose, step.start)
        if ready := chain.usable(belief, [f for f in others if not self._fixes_frame(f)]):
            belief.smoother.update(ready)
        for beacon in (v for f in step.factors for v in f.variables if isinstance(v, Point)):
            belief.track(beacon)
        plain = [f if isinstance(f, Range) else f.to(0) for f in ranges if len(f.beacons) == 1]
        admission.route(belief, plain)
        audit.audit(belief, dict.fromkeys(factor.beacon for factor in plain))
        admission.search(belief)
        association.settle(belief, [f for f in ranges if len(f.beacons) > 1])
        if step.pose is not None:
            window.shrink(belief, self._window)
        admission.search(belief)  # Again, for the ranges that those two have handed over.

    def _fixes_frame(self, factor: Factor) -> bool:
        """While the first pose has no place, take up the priors that would give it one."""
        belief, variable = self.belief, factor.variables[0]
        if belief.gauge and isinstance(factor, PosePrior):
            motion = se2.compose(factor.measurement, se2.inverse(belief.smoother.state[variable]))
            admission.ground(belief, motion, prior=factor)
            return True
        if belief.gauge and isinstance(factor, PointPrior) and isinstance(variable, Point):
            if variable in belief.survey:
                return False
            ranges = audit.live_ranges(belief, variable) + belief.track(variable).pending
            audit.retire(belief, variable, ranges)
            belief.survey[variable] = factor
            for own in ranges:
                belief.hold(own)
            return True
        return False

"""Where a factor goes: into the Gaussian cliques if they predict it well, or else into a bundle."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from nfisam_ros.core import geometry as se2
from nfisam_ros.core.auto.bundles import Bundle, Bundles
from nfisam_ros.core.auto.closed import Closed, Island
from nfisam_ros.core.auto.decisions import Decisions
from nfisam_ros.core.auto.levels import Levels
from nfisam_ros.core.auto.prediction import Prediction, chances, predict
from nfisam_ros.core.auto.subgraph import SEARCHED, Subgraph
from nfisam_ros.core.factors import Factor, PosePrior, Range, RelativePose
from nfisam_ros.core.factors.base import parts
from nfisam_ros.core.factors.mixture import among
from nfisam_ros.core.geometry import Array
from nfisam_ros.core.journal import Journal
from nfisam_ros.core.sampling.peak import Peak
from nfisam_ros.core.sampling.terms import is_heavy_tailed
from nfisam_ros.core.variables import Point, Variable

YOUNG = 30  # Steps for which factors stay open although they have only one mode.
_IN_TOUCH = 5  # Steps. A beacon ranged so recently needs no test of how well it is predicted.
_HOLDING = 3  # Beacons whose ranges leave one place.
PATIENCE = 10  # Steps that new factors wait for a search, while their bundle is young.
_TAILS = 36.0  # A heavy-tailed factor may be an outlier while its prediction's variance is larger.


class Admission:
    """Decides whether each factor enters the Gaussian cliques or stays open."""

    def __init__(self, closed: Closed, bundles: Bundles, levels: Levels, journal: Journal) -> None:
        self._closed, self._bundles, self._levels = closed, bundles, levels
        self._journal = journal
        self._ranged: dict[Variable, int] = {}  # The step of each beacon's latest closed range.
        self.helped = -1  # The step at which a search last closed factors.
        self._retested = 0
        self.decisions = Decisions(closed)
        self._predictions: dict[Factor, Prediction] = {}
        self._vouched: list[Factor] = []
        self.given: dict[Factor, Factor] = {}  # In this update, what each widened factor came as.

    def take_closed(self) -> tuple[dict[Factor, Prediction], list[Factor]]:
        """Since the last call: the factors that closed as predicted, and those after a search."""
        found, self._predictions, self._vouched = (self._predictions, self._vouched), {}, []
        return found

    def route(self, factors: Sequence[Factor]) -> None:
        """Close the factors that a Gaussian can stand for, and hold the others."""
        closed, inside = self._closed, list[Factor]()
        rest = self._route_rigid(factors) if any(factor.rigid for factor in factors) else factors
        for factor in self._widened(rest):
            for variable in factor.variables:
                if variable.in_plane and variable not in closed.islands:
                    closed.add_lone(variable)
            islands = self._islands(factor)
            if len(islands) == 1 and not islands[0].lone:
                inside.append(factor)
            else:
                self._bundles.hold(factor)
        for factor in self._close_predictable(inside):
            self._free_vague(factor)
            self._bundles.hold(factor)

    def decide(self, decisions: Mapping[Factor, Array]) -> None:
        """Route the likeliest component of each of some mixtures, which have left their bundles."""
        self.route([self._choose(f, p, [int(p.argmax())]) for f, p in decisions.items()])

    def retry(self, *, final: bool = False) -> None:
        """Route again the decided mixtures that later factors have refuted."""
        if final or self.decisions.is_due():
            with self._journal.attempt("the audit of the mixtures"), self._closed.atomic():
                while mixture := self.decisions.take_refuted():
                    self.route([mixture])

    def retest(self, final: bool) -> None:
        """Try the open factors within each island again, now that the estimate knows more."""
        step, bundles = self._closed.step, self._bundles
        due = final or self.helped >= self._retested or step - self._retested >= PATIENCE
        self._retested = step + (self.helped == step) if due else self._retested
        for bundle in bundles:
            touched = any(self._ranged.get(o) == step for o in bundle.owners)  # type: ignore[arg-type]
            if due or (touched and not bundle.mixed):
                islands = bundles.islands(bundle)
                if len(islands) == 1 and not islands[0].lone and not bundle.factors[0].rigid:
                    tried = bundle.factors[-4 * SEARCHED :]
                    bundles.drop(bundle, set(tried).difference(self._close_predictable(tried)))
                    self._close_overtaken(bundle)

    def accept(self, bundles: list[Bundle], subgraph: Subgraph, top: Peak | None) -> None:
        """Close the searched factors at their peak, and then try the bundles' others."""
        with self._closed.atomic():
            self._accept(bundles, subgraph, top)

    def _accept(self, bundles: list[Bundle], subgraph: Subgraph, top: Peak | None) -> None:
        closed, problem = self._closed, top.problem if top else subgraph.problem
        peak, expected = (top.state, top.errors) if top else (np.zeros(0), {})
        released, searched = dict.fromkeys(self._bundles.release(bundles)), set(problem.factors)
        factors = [factor for factor in problem.factors if factor in released]
        rest = [factor for factor in released if factor not in searched]
        changed = closed.smoother.shift(
            subgraph.columns, self._closed.inflation * subgraph.basis @ peak[: problem.latents]
        )
        self.helped, used = closed.step, {v for factor in factors for v in factor.variables}
        bodies = {b: peak[at] for b, at in problem.columns.items() if b.pivot in used}
        beacons: list[Variable] = []
        if bodies and not (island := closed.islands[(body := problem.bodies[0]).pivot]).lone:
            into = closed.islands[body.anchor] if body.anchor else closed.map
            pose = body.pose(bodies[body], closed.oriented(body.anchor))
            motion = se2.compose(pose, se2.inverse(closed.oriented(body.pivot)))
            closed.join(island, into, motion, factors, expected, changed)
            rest += self._released(island)
        else:
            needed = []
            for body, own in bodies.items():
                closed.place(body.pivot, body.value(own, closed.oriented(body.anchor)), body.anchor)
                needed += self._levels.settle(body)
            given, factors = factors, self._levels.widened(factors)
            twins = zip(factors, given, strict=True)
            expected = {**expected, **{f: expected[old] for f, old in twins if old in expected}}
            closed.add(factors + needed, expected, changed)
            beacons = [body.pivot for body in bodies]
            for beacon in beacons:
                rest += self._bundles.release(b for b in self._bundles.of(beacon) if not b.mixed)
        for factor in factors:
            self._touch(factor)
        rest = self._levels.widened(rest)
        self.route(rest[::-1])
        for beacon in beacons:
            if beacon in closed.smoother.state and not self._levels.is_level(beacon):
                self._levels.probation.admit(beacon)
        self._vouched += [*factors, *(f for f in rest if f in closed.smoother)]

    def is_robot_pinned(self) -> bool:
        """Whether enough resolved beacons have just been ranged to place the robot without more."""
        lately = self._closed.step - _IN_TOUCH
        return sum(step >= lately for step in self._ranged.values()) >= _HOLDING

    def forget(self, beacon: Point) -> None:
        """The beacon has left the Gaussian cliques."""
        self._ranged.pop(beacon, None)

    def _choose(self, mixture: Factor, chances: Array, plausible: list[int]) -> Factor:
        chosen = among(mixture, plausible)
        self.decisions.record(mixture, chances, chosen)
        return chosen

    def _islands(self, factor: Factor) -> list[Island]:
        closed = self._closed
        found = {closed.islands[v] for v in factor.variables if v.in_plane}
        return sorted(
            found if found and factor.is_relative() else {*found, closed.map}, key=Island.rank
        )

    def _route_rigid(self, factors: Iterable[Factor]) -> list[Factor]:
        """Close the priors and relative poses that need no test. Returns the other factors."""
        closed, ready, rest = self._closed, list[Factor](), list[Factor]()
        for factor in factors:
            first = factor.variables[0]
            if factor.rigid and first not in closed.smoother.state and first not in closed.islands:
                closed.place(first, factor.measurement)
            if factor.rigid and len(islands := self._islands(factor)) == 1:
                ready.append(factor)
            elif factor.rigid and isinstance(factor, PosePrior | RelativePose):
                closed.add(ready)
                ready = []
                closed.smoother.solve()
                closed.join(islands[1], islands[0], self._motion(factor, islands[1]), [factor])
                rest += self._released(islands[1])
            else:
                rest.append(factor)
        closed.add(ready)
        return self._route_rigid(rest) if self._any_ready(rest) else rest

    def _any_ready(self, factors: Iterable[Factor]) -> bool:
        return any(factor.rigid and len(self._islands(factor)) == 1 for factor in factors)

    def _motion(self, factor: PosePrior | RelativePose, island: Island) -> Array:
        """What carries an island to where a prior or a relative pose puts it."""
        state, (first, *others) = self._closed.smoother.state, factor.variables
        if isinstance(factor, PosePrior):
            return se2.compose(factor.measurement, se2.inverse(state[first]))
        end = se2.compose(state[first], factor.motion({v: state[v] for v in others}))
        motion = se2.compose(end, se2.inverse(state[others[0]]))
        return se2.inverse(motion) if first in island.members else motion

    def _released(self, owner: Variable | Island) -> list[Factor]:
        """The open factors on an island that has just joined another, or on its beacons."""
        self.helped, bundles = self._closed.step, self._bundles
        inside = [b for b in bundles if len(bundles.islands(b)) == 1]
        return bundles.release(dict.fromkeys([*bundles.of(owner), *inside]))

    def _close_predictable(self, factors: Sequence[Factor]) -> list[Factor]:
        """Of factors within one island, close those that need no search. Returns the others.

        If that fails it returns them all, so that they stay open and are tried again.
        """
        if not factors:
            return []
        atoms = list(dict.fromkeys(atom for factor in factors for _, atom in parts(factor)))
        predictions = predict(self._closed.smoother, atoms, self._closed.inflation, self._in_touch)
        ready, left = dict[Factor, list[Prediction]](), []
        for factor in factors:
            own = [predictions[atom] for _, atom in parts(factor)]
            if not factor.components():
                if own[0].straight and not self._may_mislead(factor, own[0]):
                    ready[factor] = own
                    continue
            elif (found := chances(factor, own, skewed=self._closed.step > YOUNG))[1] is not None:
                ready[self._choose(factor, found[0], found[1])] = [own[i] for i in found[1]]
                continue
            left.append(factor)
        with self._journal.attempt("an update"):
            self._close(ready)
            return left
        return list(factors)

    def _close(self, ready: Mapping[Factor, list[Prediction]]) -> None:
        """Add factors to the Gaussian cliques. Outliers are judged by the prediction's doubt."""
        expected = {}
        ready = dict(zip(self._widened(list(ready)), ready.values(), strict=True))
        for factor, own in ready.items():
            if all(is_heavy_tailed(atom) for _, atom in parts(factor)):
                expected[factor] = np.concatenate([prediction.surprise for prediction in own])
        self._closed.add(list(ready), expected)
        for factor, own in ready.items():
            if not factor.components():
                self._predictions[factor] = own[0]
                self._touch(factor)

    def _widened(self, factors: Sequence[Factor]) -> list[Factor]:
        twins = self._levels.widened(factors)
        self.given.update((f, old) for f, old in zip(twins, factors, strict=True) if f is not old)
        return twins

    def _touch(self, factor: Factor) -> None:
        if factor.has_ring():
            points = (v for v in factor.variables if isinstance(v, Point))
            self._ranged.update(dict.fromkeys(points, self._closed.step))

    def _in_touch(self, factor: Factor) -> bool:
        """Whether it is a range from the newest poses to a beacon that was ranged a moment ago."""
        pose, beacon, *_ = *factor.variables, None
        lately = self._closed.step - _IN_TOUCH
        recent = self._closed.poses.get(pose, 0) >= lately  # type: ignore[call-overload]
        return recent and self._ranged.get(beacon, -np.inf) >= lately and factor.has_ring()  # type: ignore[arg-type]

    def _may_mislead(self, factor: Factor, prediction: Prediction) -> bool:
        """Whether it could be an outlier that would pull the estimate along."""
        if not is_heavy_tailed(factor) or self._in_touch(factor):
            return False
        bundle = self._bundles.find(factor)
        waited = bundle is not None and self._closed.step - bundle.first > PATIENCE
        return not waited and self._closed.inflation**2 * prediction.covariance.trace() > _TAILS

    def _free_vague(self, factor: Factor) -> None:
        """Reopen the priors of a beacon that has nothing else, if a factor draws a ring in them."""
        closed, smoother = self._closed, self._closed.smoother
        for point in (v for v in factor.variables if isinstance(v, Point) and v in smoother.state):
            priors = list(smoother.factors_of[point])
            alone = all(len(prior.variables) == 1 for prior in priors)
            if factor.components() or not alone or self._levels.is_level(point):
                continue
            others = [
                v for v in factor.variables if v != point and v in smoother.state and v.in_plane
            ]
            doubts = [smoother.covariance([v])[:2, :2].trace() for v in (point, *others)]
            if others and doubts[0] > max(doubts[1:]):
                with self._journal.attempt("an update"), closed.atomic():
                    closed.retire(point, priors)
                    closed.add_lone(point)
                    for prior in priors:
                        self._bundles.hold(prior)

    def _close_overtaken(self, bundle: Bundle) -> None:
        """Close the heavy-tailed ranges to a beacon that has long closed later ones.

        They have no loop to close. No search may ever explain them, and as outliers they
        let go by themselves.
        """
        poses = self._closed.poses
        overtaken = [
            f
            for f in bundle.factors
            if isinstance(f, Range) and is_heavy_tailed(f)
            if poses[f.pose] + YOUNG < self._ranged.get(f.beacon, 0)
        ]
        if overtaken and bundle in self._bundles:
            with self._journal.attempt("an update"):
                self._closed.add(overtaken)
                self._bundles.drop(bundle, set(overtaken))

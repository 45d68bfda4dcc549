"""When factors close: at once if the estimate predicts them well, or else after a search."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from nfisam_ros.core import geometry as se2
from nfisam_ros.core.auto.bundles import Bundle, Bundles, stand_for, thin_bundles
from nfisam_ros.core.auto.closed import Closed, Island
from nfisam_ros.core.auto.decisions import Decisions
from nfisam_ros.core.auto.levels import Levels
from nfisam_ros.core.auto.prediction import Prediction, chances, predict
from nfisam_ros.core.auto.subgraph import SEARCHED, Subgraph, island_parts, latents_for, subgraph_of
from nfisam_ros.core.auto.together import Company, Together
from nfisam_ros.core.factors import Factor, PosePrior, Range, RelativePose
from nfisam_ros.core.factors.base import parts
from nfisam_ros.core.factors.mixture import among
from nfisam_ros.core.geometry import Array
from nfisam_ros.core.journal import Journal
from nfisam_ros.core.policy import Search
from nfisam_ros.core.sampling.modes import ModeSearch
from nfisam_ros.core.sampling.paths import spreads
from nfisam_ros.core.sampling.peak import Peak
from nfisam_ros.core.sampling.problem import Problem
from nfisam_ros.core.sampling.search import has_ring
from nfisam_ros.core.sampling.terms import noise_of
from nfisam_ros.core.variables import Point, Variable

YOUNG = 30  # Steps for which factors stay open although they have only one mode.
_IN_TOUCH = 5  # Steps. A beacon ranged so recently needs no test of how well it is predicted.
_HOLDING = 3  # Beacons whose ranges leave one place.
_PATIENCE = 10  # Steps that new factors wait for a search, while their bundle is young.
_TAILS = 36.0  # A heavy-tailed factor may be an outlier while its prediction's variance is larger.
# A search may bend the trajectory by one squared sigma for each direction, and by so many more.
# That grows after so many steps, or odometry that stays worse than its noise would stall it.
_STRAIN, _STRAIN_STEPS = 6.0, 4 * YOUNG
_PROMISING = 0.1  # With less mass elsewhere, a beacon may well be clear beside the others.
_WITNESSES = 4  # Such factors must agree before they close a loop.


class Admission:
    """`caution` scales the trajectory's doubt in every test."""

    def __init__(
        self, closed: Closed, bundles: Bundles, levels: Levels, journal: Journal, caution: float
    ) -> None:
        self._closed, self._bundles, self._levels = closed, bundles, levels
        self._journal, self._caution = journal, caution
        self._ranged: dict[Variable, int] = {}  # The step of each beacon's latest closed range.
        self._helped = -1  # The step at which a search last closed factors.
        self._retested = 0
        self.together = Together(closed, bundles, levels, caution, patience=YOUNG)
        self.decisions = Decisions(closed)
        self._predictions: dict[Factor, Prediction] = {}
        self._vouched: list[Factor] = []

    def take_closed(self) -> tuple[dict[Factor, Prediction], list[Factor]]:
        """Since the last call: the factors that closed as predicted, and those after a search."""
        found, self._predictions, self._vouched = (self._predictions, self._vouched), {}, []
        return found

    def route(self, factors: Sequence[Factor]) -> None:
        """Close the factors that a Gaussian can stand for, and hold the others."""
        closed, inside = self._closed, list[Factor]()
        rest = self._route_rigid(factors) if any(factor.rigid for factor in factors) else factors
        self._levels.widen(rest)
        for factor in rest:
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

    def retry(self, *, now: bool = False) -> None:
        """Route again the decided mixtures that later factors have refuted."""
        if now or self.decisions.is_due():
            with self._journal.attempt("the audit of the mixtures"):
                while mixture := self.decisions.take_refuted():
                    self.route([mixture])

    def search(self, *, everything: bool = False) -> None:
        """Search the open factors between each two islands, if due, and close those that pass."""
        self._retest(everything)
        questions: dict[object, list[Bundle]] = {}
        for bundle in self._bundles:
            islands = self._bundles.islands(bundle)
            if not bundle.mixed and len(islands) < 3 and not islands[0].lone:
                questions.setdefault(tuple(islands) if islands[1:] else bundle, []).append(bundle)
        for key, bundles in questions.items():
            # An earlier answer may have changed the islands.
            stands = all(bundle in self._bundles for bundle in bundles)
            islands = self._bundles.islands(bundles[0]) if stands else []
            if key in (tuple(islands), bundles[0]) and stands and self._due(bundles, everything):
                with self._journal.attempt("a search"):
                    self._ask(bundles, islands, last=everything)
        while company := self.together.take_due(everything):
            with self._journal.attempt("a search"):
                self._ask_together(company)

    def is_held(self) -> bool:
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
        self._helped, bundles = self._closed.step, self._bundles
        inside = [b for b in bundles if len(bundles.islands(b)) == 1]
        return bundles.release(dict.fromkeys([*bundles.of(owner), *inside]))

    def _close_predictable(self, factors: Sequence[Factor]) -> list[Factor]:
        """Of factors within one island, close those that need no search. Returns the others."""
        if not factors:
            return []
        atoms = list(dict.fromkeys(atom for factor in factors for _, atom in parts(factor)))
        predictions = predict(self._closed.smoother, atoms, self._caution, self._in_touch)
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
        self._close(ready)
        return left

    def _close(self, ready: Mapping[Factor, list[Prediction]]) -> None:
        """The estimate's own doubt makes no factor an outlier."""
        expected = {}
        for factor, own in ready.items():
            if all(noise_of(atom) > 0 for _, atom in parts(factor)):
                expected[factor] = np.concatenate([prediction.surprise for prediction in own])
            if not factor.components():
                self._predictions[factor] = own[0]
                self._touch(factor)
        self._closed.add(list(ready), expected)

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
        if noise_of(factor) <= 0 or self._in_touch(factor):
            return False
        bundle = self._bundles.find(factor)
        waited = bundle is not None and self._closed.step - bundle.first > _PATIENCE
        return not waited and self._caution**2 * prediction.covariance.trace() > _TAILS

    def _free_vague(self, factor: Factor) -> None:
        """Reopen the priors of a beacon that has nothing else, if a factor draws a ring in them."""
        closed, smoother = self._closed, self._closed.smoother
        for point in (v for v in factor.variables if isinstance(v, Point) and v in smoother.state):
            priors = list(smoother.factors_of[point])
            alone = all(len(prior.variables) == 1 for prior in priors)
            if factor.components() or not alone or self._levels.holds(point):
                continue
            others = [
                v for v in factor.variables if v != point and v in smoother.state and v.in_plane
            ]
            doubts = [smoother.covariance([v])[:2, :2].trace() for v in (point, *others)]
            if others and doubts[0] > max(doubts[1:]):
                closed.retire(point, priors)
                closed.add_lone(point)
                for prior in priors:
                    self._bundles.hold(prior)

    def _retest(self, everything: bool) -> None:
        """Try the open factors within each island again, now that the estimate knows more."""
        step, bundles = self._closed.step, self._bundles
        due = everything or self._helped >= self._retested or step - self._retested >= _PATIENCE
        self._retested = step + (self._helped == step) if due else self._retested
        for bundle in bundles:
            touched = any(self._ranged.get(o) == step for o in bundle.owners)  # type: ignore[arg-type]
            if due or (touched and not bundle.mixed):
                islands = bundles.islands(bundle)
                if len(islands) == 1 and not islands[0].lone and not bundle.factors[0].rigid:
                    tried = bundle.factors[-4 * SEARCHED :]
                    bundles.drop(bundle, set(tried).difference(self._close_predictable(tried)))
                    self._close_overtaken(bundle)

    def _close_overtaken(self, bundle: Bundle) -> None:
        """Heavy-tailed ranges to a beacon that has long closed later ones have no loop to close.

        No search may ever explain them, and as outliers they let go by themselves.
        """
        poses = self._closed.poses
        overtaken = [
            f
            for f in bundle.factors
            if isinstance(f, Range) and noise_of(f) > 0
            if poses[f.pose] + YOUNG < self._ranged.get(f.beacon, 0)
        ]
        if overtaken and bundle in self._bundles:
            self._bundles.drop(bundle, set(overtaken))
            self._closed.add(overtaken)

    def _due(self, bundles: list[Bundle], everything: bool) -> bool:
        """Searches grow rarer as factors pile up, and ever rarer once none are added."""
        count, searched = sum(len(b.factors) for b in bundles), max(b.searched for b in bundles)
        waited = self._closed.step - searched
        if unsearched := sum(bundle.unsearched for bundle in bundles):
            first = min(bundle.first for bundle in bundles)
            patience = max(_PATIENCE, (searched - first) // 8)
            if noise_of(bundles[0].factors[0]) > 0 and not everything:
                # A real radio's ranges come fast, and say little that is new until it has moved.
                grown = unsearched >= count // 4 and waited > (searched - first) // 4
                return grown or waited >= patience or searched <= first + YOUNG < searched + waited
            return everything or unsearched >= count // 8 or waited >= patience
        # Other factors have closed since, which may have pinned down the trajectory.
        helped = self._helped >= searched and count > 2
        return helped and (everything or waited > max(2, searched - max(b.heard for b in bundles)))

    def _ask(self, bundles: list[Bundle], islands: list[Island], *, last: bool) -> None:
        closed = self._closed
        for bundle in bundles:
            bundle.searched, bundle.unsearched = closed.step, 0
            self.together.withdraw(bundle)
        factors = thin_bundles(closed, bundles, SEARCHED)
        witnesses = _WITNESSES if noise_of(factors[0]) > 0 else 2 if islands[1:] else 1
        if len(factors) < witnesses and all(factor.has_ring() for factor in factors):
            return
        if not last and self._is_early(bundles, factors, islands):
            return
        parts, others = island_parts(closed, islands[0]), stand_for(bundles, factors)
        most = latents_for(factors)
        subgraph = subgraph_of(
            closed, factors, parts, most, caution=self._caution, stand_for=others
        )
        if not subgraph.problem.size:  # The estimate is too sure for these factors to move it.
            self._accept(bundles, subgraph, None)
            return
        for problem in self._levels.forms(subgraph.problem):
            if peak := self._judge(bundles, problem, last=last):
                self._accept(bundles, subgraph, peak)
            if peak or self.together.has_passed(bundles[0]):
                return

    def _is_early(self, bundles: list[Bundle], factors: list[Factor], ends: list[Island]) -> bool:
        """Whether a young beacon has only a real radio's ranges from one line, and so two sides."""
        ranges = [f for f in factors if isinstance(f, Range) and noise_of(f) > 0]
        young = self._closed.step - bundles[0].first <= YOUNG
        if not (young and ends[-1].lone and len(ranges) == len(factors)):
            return False
        poses = self._closed.smoother.state.values(f.pose for f in ranges).reshape(len(ranges), -1)
        return spreads(poses[:, :2])[0] < min(factor.sigma for factor in ranges)

    def _judge(self, bundles: list[Bundle], problem: Problem, *, last: bool) -> Peak | None:
        """The peak at which the factors may close, if there is one."""
        modes, real = ModeSearch(problem), noise_of(problem.factors[0]) > 0
        age = self._closed.step - min(bundle.first for bundle in bundles)
        if real and self._is_strained(modes.peak, age) and problem.bodies:
            return None
        old = age > YOUNG or (real and not problem.bodies)
        if len(bundles) == 1 and has_ring(problem) and problem.bodies[0].lone:
            passed = self._closes_alone(bundles[0], modes, old=old, last=last)
        else:
            passed = modes.fits(curved=old) and modes.is_confirmed()
        return modes.peak if passed else None

    def _closes_alone(self, bundle: Bundle, modes: ModeSearch, *, old: bool, last: bool) -> bool:
        """Whether a lone beacon's own search settles it. If it nearly does, it is nominated."""
        peak, together = modes.peak, self.together
        passed = (
            modes.fits(curved=old)
            and not peak.swings
            and not together.lacks_side(bundle, peak, peak.problem.bodies[0], last=last)
            and modes.is_confirmed()
        )
        if not passed:
            if old and modes.elsewhere < _PROMISING and not peak.swings:
                together.nominate(bundle, peak, passed=False)
            return False
        # Alone, a beacon fits many paths. Unless the map holds the path, the others have a say.
        real = noise_of(peak.problem.factors[0]) > 0
        if real and not self.is_held() and together.has_company(bundle):
            together.nominate(bundle, peak, passed=True)
            return False
        return True

    def _ask_together(self, company: Company) -> None:
        subgraph, modes = self.together.search(company)
        if not modes.misfits:  # Else its strain would be blamed on the odometry.
            self._report(modes.peak)
        if clear := self.together.judge(company, modes):
            self._accept(clear, subgraph, modes.peak)

    def _is_strained(self, peak: Peak, age: int) -> bool:
        """Whether it bends the trajectory too far to be believed yet. The search is reported."""
        _, square, fitted = self._report(peak)
        return square > (fitted + _STRAIN) * max(1.0, age / _STRAIN_STEPS)

    def _report(self, peak: Peak) -> Search:
        self._journal.searches.append(Search(peak.raw_errors, *peak.strain))
        return self._journal.searches[-1]

    def _accept(self, bundles: list[Bundle], subgraph: Subgraph, top: Peak | None) -> None:
        """Close the searched factors at their peak, and then try the bundles' others."""
        closed, problem = self._closed, top.problem if top else subgraph.problem
        peak, expected = (top.state, top.errors) if top else (np.zeros(0), {})
        released, searched = dict.fromkeys(self._bundles.release(bundles)), set(problem.factors)
        factors = [factor for factor in problem.factors if factor in released]
        rest = [factor for factor in released if factor not in searched]
        changed = closed.smoother.shift(
            subgraph.columns, self._caution * subgraph.basis @ peak[: problem.latents]
        )
        self._helped, used = closed.step, {v for factor in factors for v in factor.variables}
        bodies = {b: peak[at] for b, at in problem.columns.items() if b.pivot in used}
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
                needed += self._levels.settle(body, factors)
            closed.add(factors + needed, expected, changed)
            for beacon in (body.pivot for body in bodies):
                if not self._levels.holds(beacon):
                    self._journal.event("resolved", beacon)
                rest += self._bundles.release(b for b in self._bundles.of(beacon) if not b.mixed)
        for factor in factors:
            self._touch(factor)
        self.route(rest[::-1])
        self._vouched += [*factors, *(f for f in rest if f in closed.smoother)]

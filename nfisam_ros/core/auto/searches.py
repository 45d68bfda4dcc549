"""When non-Gaussian factors are searched for their modes, and whether to linearise them then."""

from nfisam_ros.core.auto.admission import PATIENCE, YOUNG, Admission
from nfisam_ros.core.auto.bundles import Bundle, Bundles, stand_for, thin_bundles
from nfisam_ros.core.auto.levels import Levels
from nfisam_ros.core.auto.linearized import ConnectedComponent, LinearizedGraph
from nfisam_ros.core.auto.subgraph import SEARCHED, component_parts, latents_for, subgraph_of
from nfisam_ros.core.auto.together import Company, Together
from nfisam_ros.core.factors import Factor, Range
from nfisam_ros.core.journal import Journal
from nfisam_ros.core.policy import Search
from nfisam_ros.core.sampling.laplace import LaplaceMode
from nfisam_ros.core.sampling.mode_search import ModeSearch
from nfisam_ros.core.sampling.paths import spreads
from nfisam_ros.core.sampling.problem import Problem
from nfisam_ros.core.sampling.search import has_ring

# A search may bend the trajectory by one squared sigma for each direction, and by so many more.
# That grows after so many steps, or odometry that stays worse than its noise would stall it.
_STRAIN, _STRAIN_STEPS = 6.0, 4 * YOUNG
_PROMISING = 0.1  # With less mass elsewhere, a beacon may well be clear beside the others.
_WITNESSES = 4  # Such factors must agree before they close a loop.


class Searches:
    """Hands `admission` the factors that have one mode."""

    def __init__(
        self,
        linearized: LinearizedGraph,
        bundles: Bundles,
        levels: Levels,
        admission: Admission,
        journal: Journal,
    ) -> None:
        self._linearized, self._bundles, self._levels = linearized, bundles, levels
        self._admission, self._journal = admission, journal
        self.together = Together(linearized, bundles, levels, patience=YOUNG)

    def run(self, *, final: bool = False) -> None:
        """Search the bundles between each two components, if due, and linearise those that pass."""
        self._admission.retest(final)
        questions: dict[object, list[Bundle]] = {}
        for bundle in self._bundles:
            components = self._bundles.components(bundle)
            if not bundle.mixed and len(components) < 3 and not components[0].lone:
                questions.setdefault(tuple(components) if components[1:] else bundle, []).append(
                    bundle
                )
        for key, bundles in questions.items():
            # An earlier answer may have changed the components.
            stands = all(bundle in self._bundles for bundle in bundles)
            components = self._bundles.components(bundles[0]) if stands else []
            if key in (tuple(components), bundles[0]) and stands and self._due(bundles, final):
                with self._journal.attempt("a search"):
                    self._ask(bundles, components, final=final)
        while company := self.together.take_due(final):
            with self._journal.attempt("a search"):
                self._ask_together(company)

    def _due(self, bundles: list[Bundle], final: bool) -> bool:
        """Whether to search these now. Searches grow rarer as factors pile up, or stop coming."""
        count, searched = sum(len(b.factors) for b in bundles), max(b.searched for b in bundles)
        waited = self._linearized.step - searched
        if unsearched := sum(bundle.unsearched for bundle in bundles):
            first = min(bundle.first for bundle in bundles)
            patience = max(PATIENCE, (searched - first) // 8)
            if bundles[0].factors[0].is_real and not final:
                # A real radio's ranges come fast, and say little that is new until it has moved.
                grown = unsearched >= count // 4 and waited > (searched - first) // 4
                return grown or waited >= patience or searched <= first + YOUNG < searched + waited
            return final or unsearched >= count // 8 or waited >= patience
        # Other factors have been linearised since, which may have constrained the trajectory.
        helped = self._admission.helped >= searched and count > 2
        return helped and (final or waited > max(2, searched - max(b.heard for b in bundles)))

    def _ask(
        self, bundles: list[Bundle], components: list[ConnectedComponent], *, final: bool
    ) -> None:
        linearized = self._linearized
        for bundle in bundles:
            bundle.searched, bundle.unsearched = linearized.step, 0
            self.together.withdraw(bundle)
        factors = thin_bundles(linearized, bundles, SEARCHED)
        witnesses = _WITNESSES if factors[0].is_real else 2 if components[1:] else 1
        if len(factors) < witnesses and all(factor.has_ring() for factor in factors):
            return
        if not final and self._is_early(bundles, factors, components):
            return
        parts, others = component_parts(linearized, components[0]), stand_for(bundles, factors)
        most = latents_for(factors)
        subgraph = subgraph_of(
            linearized, factors, parts, most, inflation=self._linearized.inflation, stand_for=others
        )
        if not subgraph.problem.size:  # The estimate is too sure for these factors to move it.
            self._admission.accept(bundles, subgraph, None)
            return
        for problem in self._levels.forms(subgraph.problem):
            if mode := self._judge(bundles, problem, final=final):
                self._admission.accept(bundles, subgraph, mode)
            if mode or self.together.has_passed(bundles[0]):
                return

    def _is_early(
        self, bundles: list[Bundle], factors: list[Factor], ends: list[ConnectedComponent]
    ) -> bool:
        """Whether a beacon has only a real radio's ranges from one line, and so two sides.

        The odometry may be wrong about that line, so unless the map holds it this lasts not long.
        """
        young = self._linearized.step - bundles[0].first <= YOUNG
        if not (ends[-1].lone and (young or self._admission.is_robot_pinned())):
            return False
        ranges = [f for f in factors if isinstance(f, Range) and f.is_real]
        if len(ranges) < len(factors):
            return False
        poses = self._linearized.smoother.state.values(f.pose for f in ranges).reshape(
            len(ranges), -1
        )
        return spreads(poses[:, :2])[0] < min(factor.sigma for factor in ranges)

    def _judge(self, bundles: list[Bundle], problem: Problem, *, final: bool) -> LaplaceMode | None:
        """The mode at which the factors may be linearised, if there is one."""
        modes, real = ModeSearch(problem), problem.factors[0].is_real
        age = self._linearized.step - min(bundle.first for bundle in bundles)
        if real and self._is_strained(modes.best, age) and problem.bodies:
            return None
        old = age > YOUNG or (real and not problem.bodies)
        if len(bundles) == 1 and has_ring(problem) and problem.bodies[0].lone:
            passed = self._passes_alone(bundles[0], modes, old=old, final=final)
        else:
            passed = modes.fits(curved=old) and modes.is_confirmed()
        return modes.best if passed else None

    def _passes_alone(self, bundle: Bundle, modes: ModeSearch, *, old: bool, final: bool) -> bool:
        """Whether a lone beacon's own search settles it. If it nearly does, it is nominated."""
        mode, together = modes.best, self.together
        passed = (
            modes.fits(curved=old)
            and not mode.swings
            and not together.lacks_side(bundle, mode, mode.problem.bodies[0], final=final)
            and modes.is_confirmed()
        )
        if not passed:
            if old and modes.elsewhere < _PROMISING and not (mode.swings or mode.straight):
                together.nominate(bundle, mode, passed=False)
            return False
        # Alone, a beacon fits many paths. Unless the map holds the path, the others have a say.
        real = mode.problem.factors[0].is_real
        if real and not self._admission.is_robot_pinned() and together.has_company(bundle):
            together.nominate(bundle, mode, passed=True)
            return False
        return True

    def _ask_together(self, company: Company) -> None:
        subgraph, modes = self.together.search(company)
        if not modes.misfits:  # Else its strain would be blamed on the odometry.
            self._report(modes.best)
        if clear := self.together.judge(company, modes):
            self._admission.accept(clear, subgraph, modes.best)

    def _is_strained(self, mode: LaplaceMode, age: int) -> bool:
        """Whether it bends the trajectory too far to be believed yet. The search is reported."""
        _, square, fitted = self._report(mode)
        return square > (fitted + _STRAIN) * max(1.0, age / _STRAIN_STEPS)

    def _report(self, mode: LaplaceMode) -> Search:
        self._journal.searches.append(Search(mode.raw_errors, *mode.strain))
        return self._journal.searches[-1]

"""Beacons that are heard together are judged together, since between them they pin down the path.

That clears beacons which are doubtful alone, and stops one that fits a wrong path alone.
"""

from typing import NamedTuple

from nfisam_ros.core.auto.bundles import Bundle, Bundles, stand_for, thin_bundles
from nfisam_ros.core.auto.closed import Closed
from nfisam_ros.core.auto.scene import SEARCHED, Scene, island_parts, latents_for, stage
from nfisam_ros.core.factors import Factor, Range
from nfisam_ros.core.sampling.joint import JointVerdict
from nfisam_ros.core.sampling.verdict import INLIERS, STRAIGHT
from nfisam_ros.core.variables import Radio

_MOST = 8  # Beacons that are judged together.
_FEWEST = 8  # Factors with which a beacon has a say: twice its unknowns.
_LEAST_WAIT, _SPACING = 5, 1 / 6  # Between searches: steps, and a share of the beacons' age.


class Company(NamedTuple):
    """The bundles of some lone beacons, and those that their own search would have closed."""

    bundles: list[Bundle]
    passed: list[Bundle]


class _Nominee(NamedTuple):
    edits: int  # Of its bundle, then.
    passed: bool  # Whether its own search would have closed it.


class Together:
    """A beacon that no common path fits holds the others up, for `patience` steps."""

    def __init__(self, closed: Closed, bundles: Bundles, caution: float, patience: int) -> None:
        self._closed, self._bundles = closed, bundles
        self._caution, self._patience = caution, patience
        self._nominees: dict[Bundle, _Nominee] = {}
        self._misfits: dict[Bundle, int] = {}  # The step since which each has not fitted.
        self._believed: dict[Bundle, int] = {}  # The step from which a surprise may close each.
        self._next = 0  # The step before which a search that closed nothing is not repeated.

    def nominate(self, bundle: Bundle, *, passed: bool) -> None:
        """A lone beacon's own search has found all or most of the mass in one place."""
        self._nominees[bundle] = _Nominee(bundle.edits, passed)

    def withdraw(self, bundle: Bundle) -> None:
        """What its own search found no longer holds."""
        self._nominees.pop(bundle, None)

    def has_company(self, bundle: Bundle) -> bool:
        """Whether other open beacons were heard along with this one."""
        return len(self._company(bundle)) > 1

    def take_due(self, now: bool) -> Company | None:
        """The beacons to search next, if any are due."""
        step, bundles = self._closed.step, self._bundles
        self._nominees = {
            b: n for b, n in self._nominees.items() if b in bundles and b.edits == n.edits
        }
        self._misfits = {b: since for b, since in self._misfits.items() if b in bundles}
        self._believed = {b: at for b, at in self._believed.items() if b in bundles}
        for leader, nominee in self._nominees.items() if now or step >= self._next else ():
            company = self._company(leader)
            if nominee.passed or sum(bundle in self._nominees for bundle in company) > 1:
                self._next = step + max(_LEAST_WAIT, int(_SPACING * (step - leader.first)))
                own = {b: self._nominees.pop(b) for b in company if b in self._nominees}
                return Company(company, [b for b, each in own.items() if each.passed])
        return None

    def search(self, company: list[Bundle]) -> tuple[Scene, JointVerdict]:
        """All their modes."""
        closed, root = self._closed, self._bundles.islands(company[0])[0]
        factors = thin_bundles(closed, company, min(len(company), 4) * SEARCHED)
        scene = stage(
            closed,
            factors,
            island_parts(closed, root),
            latents_for(factors) + 4 * len(company),
            caution=self._caution,
            stand_for=stand_for(company, factors),
        )
        return scene, JointVerdict(scene.problem)

    def judge(self, company: Company, verdict: JointVerdict, *, strained: bool) -> list[Bundle]:
        """The bundles that may close at the verdict's peak."""
        peak = verdict.peak
        bodies = {body.pivot: (i, body) for i, body in enumerate(peak.problem.bodies)}
        fitting, single, short = list[Bundle](), list[Bundle](), list[Bundle]()
        for bundle in company.bundles:
            number, body = next(bodies[owner] for owner in bundle.owners if owner in bodies)
            if peak.inliers_of(body) >= INLIERS:
                fitting.append(bundle)
                self._misfits.pop(bundle, None)
            else:
                self._misfits.setdefault(bundle, self._closed.step)
            if verdict.is_unimodal(number):
                single.append(bundle)
                short += [bundle] * peak.is_short(body)
        if strained or len(fitting) < len(company.bundles):
            return []
        # Those that close must pin the path down between them, without the rest.
        if len(short) <= max(1, len(fitting) / 2) or peak.roundness < STRAIGHT:
            short = []
        clear = [b for b in single if b in short or b in company.passed]
        if verdict.surprising:
            clear = [bundle for bundle in clear if self._has_waited(bundle)]
        if clear:
            self._next = 0
        return clear

    def _has_waited(self, bundle: Bundle) -> bool:
        """A fit by chance does not last while the drive grows by half."""
        step = self._closed.step
        return step >= self._believed.setdefault(bundle, step + (step - bundle.first) // 2)

    def _company(self, leader: Bundle) -> list[Bundle]:
        bundles, root = self._bundles, self._bundles.islands(leader)[0]
        others = [
            bundle
            for bundle in bundles
            if bundle is not leader and not bundle.mixed and len(bundle.factors) >= _FEWEST
            if min(bundle.heard, leader.heard) > max(bundle.first, leader.first)
            if self._closed.step - self._misfits.get(bundle, self._closed.step) < self._patience
            if len(islands := bundles.islands(bundle)) == 2 and islands[0] is root
            if islands[1].lone and all(_is_radio_range(factor) for factor in bundle.factors)
        ]
        others.sort(key=lambda bundle: (bundle not in self._nominees, -len(bundle.factors)))
        return [leader, *others[: _MOST - 1]]


def _is_radio_range(factor: Factor) -> bool:
    return isinstance(factor, Range) and isinstance(factor.beacon, Radio)

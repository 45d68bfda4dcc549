"""Beacons that are heard together are searched jointly, since together they determine the path.

That resolves beacons which are ambiguous alone, and stops one that fits a wrong path alone.
"""

from typing import NamedTuple

from nfisam_ros.core.auto.bundles import Bundle, Bundles, Owner, stand_for, thin_bundles
from nfisam_ros.core.auto.levels import Levels
from nfisam_ros.core.auto.linearized import LinearizedGraph
from nfisam_ros.core.auto.subgraph import (
    SEARCHED,
    Subgraph,
    component_parts,
    latents_for,
    subgraph_of,
)
from nfisam_ros.core.factors import Factor, Range
from nfisam_ros.core.sampling.bodies import Body
from nfisam_ros.core.sampling.joint import JointModeSearch
from nfisam_ros.core.sampling.laplace import LaplaceMode
from nfisam_ros.core.variables import BeaconVariable

_MOST = 8  # Beacons that are judged together.
_FEWEST = 8  # Factors with which a beacon has a say: twice its unknowns.
_LEAST_WAIT, _SPACING = 5, 1 / 6  # Between searches: steps, and a share of the beacons' age.
# A few ranges behind a wall can decide a search, and a wrong path can fit for a while. So an answer
# must come again once the drive has grown by this share, or by more if it is surprising.
_TRIAL, _SURPRISE_TRIAL = 1 / 8, 1 / 2


class Company(NamedTuple):
    """The bundles of some lone beacons, and those that passed their own search."""

    bundles: list[Bundle]
    passed: list[Bundle]
    final: bool  # Whether the drive is over.
    level: bool  # Whether they are in space, and are to be searched as level ones.


class _Nominee(NamedTuple):
    edits: int  # Of its bundle, then.
    passed: bool  # Whether it passed its own search.
    level: bool


class Together:
    """A beacon that no common path fits holds the others up, for `patience` steps."""

    def __init__(
        self, linearized: LinearizedGraph, bundles: Bundles, levels: Levels, patience: int
    ) -> None:
        self._linearized, self._bundles, self._levels = linearized, bundles, levels
        self._patience = patience
        self._nominees: dict[Bundle, _Nominee] = {}
        self._misfits: dict[Bundle, int] = {}  # The step since which each has not fitted.
        self._clear_since: dict[Bundle, int] = {}  # The step at which each was first unimodal.
        self._mirrored: list[Bundle] = []  # Of the latest search.
        self._next = 0  # The step before which a search that linearised nothing is not repeated.

    def nominate(self, bundle: Bundle, mode: LaplaceMode, *, passed: bool) -> None:
        """A lone beacon's own search has found all or most of the mass in one place."""
        (body,) = mode.problem.bodies
        self._nominees[bundle] = _Nominee(bundle.edits, passed, body.is_level)

    def has_passed(self, bundle: Bundle) -> bool:
        """Whether only the others keep it from being linearised."""
        return bundle in self._nominees and self._nominees[bundle].passed

    def withdraw(self, bundle: Bundle) -> None:
        """What its own search found no longer holds."""
        self._nominees.pop(bundle, None)

    def has_company(self, bundle: Bundle) -> bool:
        """Whether other unresolved beacons were heard along with this one."""
        return len(self._company(bundle)) > 1

    def mirrored(self) -> set[Owner]:
        """The beacons that wait because the whole path has a mirror image."""
        return {owner for b in self._mirrored if b in self._bundles for owner in b.owners}

    def take_due(self, final: bool) -> Company | None:
        """The beacons to search next, if any are due."""
        step, bundles = self._linearized.step, self._bundles
        self._nominees = {
            b: n for b, n in self._nominees.items() if b in bundles and b.edits == n.edits
        }
        self._misfits = {b: since for b, since in self._misfits.items() if b in bundles}
        self._clear_since = {b: since for b, since in self._clear_since.items() if b in bundles}
        if step < self._next and not final:
            return None
        for leader in sorted(self._nominees, key=self._misfits.__contains__):
            company = self._company(leader)
            if (
                self._nominees[leader].passed
                or sum(bundle in self._nominees for bundle in company) > 1
            ):
                self._next = step + max(_LEAST_WAIT, int(_SPACING * (step - leader.first)))
                own = {b: self._nominees.pop(b) for b in company if b in self._nominees}
                level = own[leader].level
                passed = [b for b, each in own.items() if each.passed and each.level == level]
                return Company(company, passed, final, level)
        return None

    def search(self, company: Company) -> tuple[Subgraph, JointModeSearch]:
        """All their modes."""
        linearized, bundles = self._linearized, company.bundles
        factors = thin_bundles(linearized, bundles, min(len(bundles), 4) * SEARCHED)
        subgraph = subgraph_of(
            linearized,
            factors,
            component_parts(linearized, self._bundles.components(bundles[0])[0]),
            latents_for(factors) + 4 * len(bundles),
            inflation=self._linearized.inflation,
            stand_for=stand_for(bundles, factors),
        )
        problem = self._levels.flattened(subgraph.problem) if company.level else subgraph.problem
        return subgraph, JointModeSearch(problem)

    def judge(self, company: Company, modes: JointModeSearch) -> list[Bundle]:
        """The bundles that may be linearised at the search's best mode."""
        self._mirrored = company.bundles if modes.mirrored else []
        own = {body.pivot: body for body in modes.best.problem.bodies}
        bodies = {b: next(own[o] for o in b.owners if o in own) for b in company.bundles}
        for bundle, body in bodies.items():
            if not modes.misfits:
                self._misfits.pop(bundle, None)
            elif body.pivot in modes.misfits:
                self._misfits.setdefault(bundle, self._linearized.step)
        clear = [] if modes.misfits or modes.best.swings else self._clear(company, bodies, modes)
        if not (clear and self._is_believed(clear, company, surprising=modes.surprising)):
            return []
        self._next = 0
        return clear

    def lacks_side(self, bundle: Bundle, mode: LaplaceMode, body: Body, *, final: bool) -> bool:
        """Whether a beacon should wait because it may be on either side of the path.

        Linearising it helps to tell, so it waits only for a while, and not past the `final` step.
        """
        young = self._linearized.step - bundle.first <= 2 * self._patience
        return young and not final and not mode.has_side(body)

    def _clear(
        self, company: Company, bodies: dict[Bundle, Body], modes: JointModeSearch
    ) -> list[Bundle]:
        """Those with one mode, which is short here or passed their own search."""
        mode = modes.best
        single = [b for b, body in bodies.items() if modes.is_unimodal(body.pivot)]
        short = [b for b in single if mode.is_short(bodies[b])]
        # Those that are linearised must determine the path between them, without the rest.
        if len(short) <= max(1, len(bodies) / 2) or mode.straight:
            short = []
        clear = [b for b in single if b in short or b in company.passed]
        return [b for b in clear if not self.lacks_side(b, mode, bodies[b], final=company.final)]

    def _is_believed(self, clear: list[Bundle], company: Company, *, surprising: bool) -> bool:
        if surprising:
            return self._has_lasted(clear, _TRIAL if company.final else _SURPRISE_TRIAL)
        vouched = company.final or any(bundle in company.passed for bundle in clear)
        return vouched or self._has_lasted(clear, _TRIAL)

    def _has_lasted(self, clear: list[Bundle], share: float) -> bool:
        """Whether any of them was clear before the drive had grown by this share."""
        step = self._linearized.step
        since = {bundle: self._clear_since.setdefault(bundle, step) for bundle in clear}
        return any(step - then > share * (then - bundle.first) for bundle, then in since.items())

    def _company(self, leader: Bundle) -> list[Bundle]:
        if not all(isinstance(factor, Range) for factor in leader.factors):
            return [leader]
        bundles, root = self._bundles, self._bundles.components(leader)[0]
        others = [
            bundle
            for bundle in bundles
            if bundle is not leader and not bundle.mixed and len(bundle.factors) >= _FEWEST
            if min(bundle.heard, leader.heard) > max(bundle.first, leader.first)
            if self._linearized.step - self._misfits.get(bundle, self._linearized.step)
            < self._patience
            if len(components := bundles.components(bundle)) == 2 and components[0] is root
            if components[1].lone and all(_is_beacon_range(factor) for factor in bundle.factors)
        ]
        others.sort(key=lambda bundle: (bundle not in self._nominees, -len(bundle.factors)))
        return [leader, *others[: _MOST - 1]]


def _is_beacon_range(factor: Factor) -> bool:
    return isinstance(factor, Range) and isinstance(factor.beacon, BeaconVariable)

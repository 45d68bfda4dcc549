"""A beacon's latest measurements are of another place than its earlier ones, or than its map's.

A shift of a few sigmas shows in no single range, since the path and the calibration give way, so a
score test proposes it. A longer one shows as misfits, and a search of those gives the start.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from nfisam_ros.core.batch.graph import log_odds
from nfisam_ros.core.factors import Factor
from nfisam_ros.core.factors.levels import Level
from nfisam_ros.core.geometry import Array
from nfisam_ros.core.hypotheses.base import (
    AGREEING,
    MISFIT,
    Hypothesis,
    Incumbent,
    Sightings,
    fitting_share,
    width_for,
)
from nfisam_ros.core.variables import OFFSET, BeaconVariable, Point

_SHIFT = 1.0  # Metres, one sigma, by which a beacon is remounted. It is stretched to reach a start.
_SAME = 1e-3  # The sigma of a coordinate that has not changed.
_RARE = 7.0  # Nats against it, for each beacon and comparison.
_PROMISING = 3.0  # Nats, to first order, from which it is solved for.
_LEAST = 3.0  # Sigmas of a range. A smaller shift is within what a survey or multipath gets wrong.
_FEWEST_STEPS, _FEWEST = 20, 30  # And misfits: longer than a wall is usually in the way.
_OTHERS = 3  # Beacons that must hold the pose, for a small shift to show.
_SHORT = 0.25  # The share of ranges that are too short, which no echo explains.


@dataclass(frozen=True)
class Moved(Hypothesis):
    """The `removed` factors are those of its new place."""

    beacon: Point = Point("")
    was_echo: bool = False  # Whether the earlier ones may have been an echo's, and nothing moved.


class History(Protocol):
    """What a beacon's raw factors say, also those of poses that the solve leaves out."""

    def place_by(self, beacon: Point, factors: Sequence[Factor]) -> Array | None:
        """Its value, if these factors alone agree on a place that is not the present one."""

    def has_fitted_at(self, beacon: Point, misfits: Sequence[Factor]) -> bool:
        """Whether it used to fit where these were measured."""


class _Shift(Factor):
    """The second beacon is the first, to within a sigma for each coordinate."""

    def __init__(self, old: Point, new: Point, sigmas: Array) -> None:
        self.variables, self.parameters = (old, new), sigmas
        self.log_normalizer = float(-np.log(sigmas * np.sqrt(2 * np.pi)).sum())

    @staticmethod
    def errors(parameters: Array, values: Array) -> Array:
        return np.asarray(np.subtract(*np.hsplit(values, 2)) / parameters)


def remounted(present: Incumbent) -> Iterator[Moved | None]:
    """For each beacon whose place a map, a survey or marginalised poses state."""
    solution, graph = present.solution, present.solution.graph
    placing = (f for f in graph.factors if not (f.is_real or isinstance(f, Level)))
    known = {variable for factor in placing for variable in factor.variables}
    known.update(graph.prior.variables)
    for beacon, own in present.sightings.items() if len(present.sightings) > _OTHERS else ():
        if beacon not in known or np.ptp(own.numbers) < _FEWEST_STEPS:
            continue
        effects = np.zeros((len(solution.errors), len(beacon.axes)))
        columns = graph.columns[beacon][beacon.axes]
        effects[own.rows] = solution.jacobian[own.rows][:, columns].toarray()
        odds = log_odds(solution.score(effects), _SHIFT**2 * np.eye(len(beacon.axes)))
        if odds > _PROMISING or fitting_share(solution, own.factors) < AGREEING:
            yield _shifted(present, beacon, own, solution.values[beacon])


def displaced(present: Incumbent, history: History) -> Iterator[Moved | None]:
    """For each beacon that has long misfitted while the others fit.

    An echo is a range to the beacon's image in a wall, so it is as likely as a move. But it stays
    in its part of the room, and is never short.
    """
    for beacon, own in () if present.is_lost else present.misfits.items():
        if len(own.factors) < _FEWEST or np.ptp(own.numbers) < _FEWEST_STEPS:
            continue
        is_move = history.has_fitted_at(beacon, own.factors)
        is_short = np.mean(present.solution.errors[own.rows] > MISFIT) > _SHORT
        if (is_move or is_short) and (start := history.place_by(beacon, own.factors)) is not None:
            yield _shifted(present, beacon, own, start, was_echo=not is_move)


def _shifted(
    present: Incumbent, beacon: Point, own: Sightings, start: Array, *, was_echo: bool = False
) -> Moved | None:
    before, new = present.solution, type(beacon)(f"{beacon} (moved)")
    replacements = {factor: factor.renamed(beacon, new) for factor in own.factors}
    apart, width = np.abs(start - before.values[beacon]), width_for(before.errors[own.rows])
    sigmas = np.maximum(apart, _SAME)
    sigmas[beacon.axes] = max(_SHIFT, float(np.linalg.norm(apart[beacon.axes])))
    found = present.solved(replacements, {new: start}, width, [_Shift(beacon, new, sigmas)])
    shift = (found.values[new] - found.values[beacon])[beacon.axes]
    slopes = before.jacobian[own.rows][:, before.graph.columns[beacon][beacon.axes]]
    if (
        np.abs(slopes @ shift).max() < _LEAST
        or fitting_share(found, [*replacements.values()]) < AGREEING
    ):
        return None
    alternative = before.log_evidence + _RARE
    # Ranges that are all longer by as much may well be blocked.
    if isinstance(beacon, BeaconVariable):
        biased = _Shift(beacon, new, np.where(np.arange(beacon.dim) == OFFSET, _SHIFT, _SAME))
        longer = present.solved(replacements, {new: before.values[beacon]}, width, [biased])
        if longer.values[new][OFFSET] > longer.values[beacon][OFFSET]:
            alternative = max(alternative, longer.log_evidence + _RARE / 2)
    odds = found.log_evidence - alternative
    return Moved(odds, found, removed=own.factors, beacon=beacon, was_echo=was_echo)

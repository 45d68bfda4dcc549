"""A beacon is not where a saved map, a survey or marginalised poses have it.

A shift of a few sigmas shows in no single range, since the path and the calibration give way.
"""

from dataclasses import dataclass

import numpy as np

from nfisam_ros.core.batch.graph import Values, log_odds
from nfisam_ros.core.factors import Factor
from nfisam_ros.core.factors.levels import Level
from nfisam_ros.core.geometry import Array
from nfisam_ros.core.hypotheses.base import (
    AGREEING,
    Hypothesis,
    Incumbent,
    Sightings,
    fitting_share,
    width_for,
)
from nfisam_ros.core.variables import OFFSET, BeaconVariable, Point

_SHIFT = 1.0  # Metres, one sigma, by which a beacon is remounted. Longer ways show as misfits.
_RARE = 7.0  # Nats against it, for each beacon and comparison.
_PROMISING = 3.0  # Nats, to first order, from which it is solved for.
_LEAST = 3.0  # Sigmas of a range. A smaller shift is within what a survey or multipath gets wrong.
_FEWEST_STEPS = 20  # Over which it must have been heard: longer than a wall is usually in the way.
_OTHERS = 3  # Beacons that must hold the pose meanwhile.


@dataclass(frozen=True)
class Moved(Hypothesis):
    """The `removed` factors are those of its new place."""

    beacon: Point = Point("")


class _Shift(Factor):
    """The second beacon is the first, but for some coordinates."""

    def __init__(self, old: Point, new: Point, free: list[int]) -> None:
        self.variables, self.parameters = (old, new), np.full(old.dim, 1e-3)
        self.parameters[free] = _SHIFT
        self.log_normalizer = float(-np.log(self.parameters * np.sqrt(2 * np.pi)).sum())

    @staticmethod
    def errors(parameters: Array, values: Array) -> Array:
        return np.asarray(np.subtract(*np.hsplit(values, 2)) / parameters)


def moved(present: Incumbent) -> Moved | None:
    """The beacon whose shift explains most."""
    solution, graph = present.solution, present.solution.graph
    placing = (f for f in graph.factors if not (f.is_real or isinstance(f, Level)))
    known = {variable for factor in placing for variable in factor.variables}
    known.update(graph.prior.variables)
    if len(present.sightings) <= _OTHERS:
        return None
    found: list[Moved] = []
    for beacon, own in present.sightings.items():
        if beacon not in known or np.ptp(own.numbers) < _FEWEST_STEPS:
            continue
        effects = np.zeros((len(solution.errors), len(beacon.axes)))
        effects[own.rows] = solution.jacobian[own.rows][
            :, graph.columns[beacon][beacon.axes]
        ].toarray()
        odds = log_odds(solution.score(effects), _SHIFT**2 * np.eye(len(beacon.axes)))
        if odds > _PROMISING or fitting_share(solution, own.factors) < AGREEING:
            found += filter(None, [_shifted(present, beacon, own)])
    return max(found, key=lambda each: each.log_odds, default=None)


def _shifted(present: Incumbent, beacon: Point, own: Sightings) -> Moved | None:
    before, new = present.solution, type(beacon)(f"{beacon} (moved)")
    twins = {factor: factor.renamed(beacon, new) for factor in own.factors}
    start: Values = {new: before.values[beacon]}
    width = width_for(before.errors[own.rows])
    found = present.solved(twins, start, width, [_Shift(beacon, new, beacon.axes)])
    shift = (found.values[new] - found.values[beacon])[beacon.axes]
    slopes = before.jacobian[own.rows][:, before.graph.columns[beacon][beacon.axes]]
    if np.abs(slopes @ shift).max() < _LEAST or fitting_share(found, [*twins.values()]) < AGREEING:
        return None
    alternative = before.log_evidence + _RARE
    # Ranges that are all longer by as much may well be blocked.
    if isinstance(beacon, BeaconVariable):
        longer = present.solved(twins, start, width, [_Shift(beacon, new, [OFFSET])])
        if longer.values[new][OFFSET] > longer.values[beacon][OFFSET]:
            alternative = max(alternative, longer.log_evidence + _RARE / 2)
    return Moved(found.log_evidence - alternative, found, removed=own.factors, beacon=beacon)

"""The path to a beacon was blocked for a stretch, so its ranges read long, or were an echo's.

The heavy tail takes each such range for an outlier of its own. Many of them still pull, and where
they are the majority the estimate follows them. A stretch shows by the jumps at its ends.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.ndimage import maximum_filter1d, median_filter

from nfisam_ros.core.batch.graph import Solution
from nfisam_ros.core.factors import Factor
from nfisam_ros.core.geometry import Array
from nfisam_ros.core.hypotheses.base import (
    AGREEING,
    Hypothesis,
    Incumbent,
    Sightings,
    runs,
    width_for,
)
from nfisam_ros.core.variables import Variable

_SIDE = 5  # Ranges on each side of a jump, whose medians are compared.
_JUMP = 3.5  # Sigmas of a range between those medians, which is 4.6 of their difference's.
_LONG = 1.5  # Sigmas by which a blocked range reads too long, at least.
_RARE = 6.0  # Nats against each stretch.
_FOR_GOOD = 4.6  # Further nats, or odds of 100, since no later solve brings those ranges back.
_LOOSER = 3.0  # The most by which a beacon's sigma may grow without its stretches.
_MATTERS = 1.0  # Squared sigmas of the map. Stretches that move it by less stay as outliers.


def blocked(present: Incumbent, *, ongoing: bool = False) -> Hypothesis | None:
    """Leave out the stretches that have ended, or `ongoing` ones too, if that changes the map."""
    solution, graph = present.solution, present.solution.graph
    stretches, others = list[Sightings](), []
    for own in present.sightings.values():
        mask = _between_jumps(-solution.errors[own.rows], ongoing)
        if mask.any():
            stretches += map(own.part, runs(mask))
            others.append(solution.errors[own.rows[~mask]])
    if not stretches:
        return None
    width, scales = max(map(width_for, others)), _left_out(solution, stretches)
    step = solution.without(np.isinf(scales))[graph.banded :]
    if width < _JUMP and step @ solution.hessian.schur @ step < _MATTERS:
        return None
    found = graph.with_noise(scales).solve(solution.values, width)
    long = [own for own in stretches if np.mean(found.errors[own.rows] < -_LONG) > AGREEING]
    beacons = {own.factors[0].variables[1] for own in long}
    placed = {beacon for beacon in beacons if _stays_placed(beacon, solution, found)}
    long = [own for own in long if own.factors[0].variables[1] in placed]
    if not long:
        return None
    if len(long) < len(stretches):
        found = graph.with_noise(_left_out(solution, long)).solve(found.values)
    fit = sum(_log_likelihood(own.factors, found.errors[own.rows], ongoing) - _RARE for own in long)
    odds = found.log_evidence + fit - solution.log_evidence - _FOR_GOOD * (not ongoing)
    return Hypothesis(odds, found, removed=[factor for own in long for factor in own.factors])


def _stays_placed(beacon: Variable, before: Solution, after: Solution) -> bool:
    """Whether its other ranges hold it. If not, it is free to go where any stretch reads long."""
    columns = before.graph.columns[beacon][beacon.axes]
    own = np.equal.outer(np.arange(before.graph.size), columns).astype(float)
    old, new = (np.linalg.norm(each.hessian.solve(own)[columns], 2) for each in (before, after))
    return bool(new < _LOOSER**2 * old)


def _left_out(solution: Solution, stretches: list[Sightings]) -> Array:
    scales = np.ones(len(solution.errors))
    scales[np.concatenate([own.rows for own in stretches])] = np.inf
    return scales


def _between_jumps(excess: Array, ongoing: bool) -> np.ndarray:
    """Whether each range comes before a jump down, and after the jump before that, if it was up."""
    mask = np.zeros(len(excess), bool)
    if len(excess) < 4 * _SIDE:
        return mask
    medians = np.median(sliding_window_view(excess, _SIDE), axis=1)
    jumps = medians[_SIDE:] - medians[:-_SIDE]
    # Medians are level across a jump, so the single difference places it.
    sharpness = np.abs(jumps) + np.sign(jumps) * np.diff(excess)[_SIDE - 1 : 1 - _SIDE]
    sharpness *= np.abs(jumps) > _JUMP
    start: int | None = 0
    for at in np.flatnonzero((sharpness > _JUMP) & (sharpness == maximum_filter1d(sharpness, 7))):
        if jumps[at] > 0:
            start = int(at) + _SIDE
        elif start is not None:
            mask[start : at + _SIDE], start = True, None
    if ongoing and start:
        mask[start:] = True
    return mask


def _log_likelihood(stretch: list[Factor], errors: Array, constant: bool) -> float:
    """Of a stretch's ranges about a bias that varies slowly, or is `constant`.

    With no jump to end a stretch, a bias that varies would explain any wrong path.
    """
    parameters = np.array([factor.parameters for factor in stretch])
    bias = np.median(errors) if constant else median_filter(errors, 4 * _SIDE, mode="nearest")
    normalizer = sum(factor.share * factor.log_normalizer for factor in stretch)
    return float(normalizer - stretch[0].energy(parameters, (errors - bias)[:, None]).sum())

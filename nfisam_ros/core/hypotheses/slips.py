"""Some steps of the odometry are wrong: the wheels slipped, or the robot was carried.

Each step has a spike and a slab as its prior. The slab inflates its covariance.
"""

from collections.abc import Container, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag
from scipy.ndimage import maximum_filter1d, uniform_filter1d

from nfisam_ros.core.batch.graph import Solution
from nfisam_ros.core.factors import Factor
from nfisam_ros.core.factors.odometry import Odometry
from nfisam_ros.core.geometry import Array, Indices, position_of
from nfisam_ros.core.hypotheses.base import (
    AGREEING,
    MISFIT,
    Hypothesis,
    Incumbent,
    fitting_share,
    is_most,
    rows_of,
    width_for,
)
from nfisam_ros.core.hypotheses.blocked import blocked
from nfisam_ros.core.variables import Variable

_ONSET, _FURTHER = 8.0, 2.0  # Nats against a slip starting at a given step, and against each step.
_NEAR = 4  # Steps by which a slip may lie off what it causes.
_SPANS = 1, 3, 9, 27  # Steps over which a smoother may have spread one slip.
_STRAINED = 3.0  # Sigmas of their summed errors, which the posterior has already shrunk.
_MOST = 120  # Steps that are judged together.
_NOISIER = (1.0, 2.5), (2.0, 1.0), (2.0, 4.0)  # Factors on those sigmas that compete with a slip.
_NET = 0.5  # A slip goes forth and back if less than this share of its way remains.
_JUDGES = 3  # Beacons.
_BEYOND = 2.0  # Sigmas of the slab from which it is stretched to reach the error.


class _Prior(NamedTuple):
    """On which of the steps slipped."""

    expected: np.ndarray  # Whether the front end suspects each.
    rare: Array  # Nats against each.

    def log_odds(self, after: np.ndarray, before: np.ndarray) -> float:
        return self._nats_against(before) - self._nats_against(after)

    def _nats_against(self, slipping: np.ndarray) -> float:
        onsets = sum(not self.expected[run].any() for run in stretches(slipping))
        return float(_ONSET * onsets + slipping @ self.rare)


def slips(present: Incumbent, spinning: Container[Variable]) -> Iterator[Hypothesis | None]:
    """Other sets of wrong steps than the present one. The `spinning` poses expect one."""
    steps = present.steps
    if not steps or not present.sightings:
        return
    heard, misfitting = _beacon_counts(present)
    # With fewer beacons, any errors of theirs could pass for a slip. Then all must misfit, and now.
    is_checked, lost = heard >= steps[0].end.dim, is_most(misfitting, heard)
    ever_since = np.logical_and.accumulate((lost | (misfitting == heard))[-2::-1])[::-1]
    lost &= is_checked | np.append(ever_since & (misfitting == heard)[-_NEAR:].any(), False)
    signs = lost | (_strained(present.solution.errors[present.step_rows]) & is_checked)
    expected = np.array([step.end in spinning for step in steps])
    # Until enough beacons can test a step, the front end's suspicion favours its slip.
    rare = np.where(expected & ~is_checked, _ONSET, _FURTHER)
    rare[expected & (heard < _JUDGES)] = -_FURTHER
    prior = _Prior(expected, rare)
    yield _likeliest(present, prior, signs, lost)
    yield from _undone(present, prior)


def _likeliest(
    present: Incumbent, prior: _Prior, signs: np.ndarray, lost: np.ndarray
) -> Hypothesis | None:
    """Of the steps that are slipping, or near the `signs` of a slip, those that are needed."""
    steps, before = present.steps, present.slipping
    tried = maximum_filter1d(signs, 2 * _NEAR + 1) | before
    tried[np.flatnonzero(tried)[:-_MOST]] = False
    if not tried.any():
        return None
    chosen = [steps[i] for i in np.flatnonzero(tried)]
    inflated = {s: s if s.slipping else s.slipped(s.skid()) for s in chosen}
    judges, errors = _sightings_at(present, present.step_numbers[lost])
    trial = present.solved(inflated, width=width_for(errors))
    kept = _needed(trial, list(inflated.values()), prior.rare[tried])
    replacements: dict[Odometry, Odometry] = {}
    for (step, changed), is_kept in zip(inflated.items(), kept, strict=True):
        if is_kept:
            replacements[step] = _stretched(trial, changed)
        elif step.slipping:
            replacements[step] = step.slipped(0.0)
    if not (replacements := {old: new for old, new in replacements.items() if new is not old}):
        return None
    found, after = present.solved(replacements, trial.values), before.copy()
    after[tried] = kept
    if (after & ~before).any() and fitting_share(found, judges) < AGREEING:
        return None
    odds = found.log_evidence + prior.log_odds(after, before) - present.solution.log_evidence
    if odds > 0 and (after & ~before).any():
        odds -= _best_alternative(present, is_lost=bool(lost[-_NEAR:].any()))
    return Hypothesis(odds, found, replacements)


def _undone(present: Incumbent, prior: _Prior) -> Iterator[Hypothesis]:
    """Without each slip that goes forth and back.

    Its poses may have found another place that fits their ranges. There its steps need each other,
    so that narrowing them one by one never leads back.
    """
    before = present.slipping
    for own in stretches(before):
        ways = position_of(present.excesses(own))
        if np.linalg.norm(ways.sum(0)) < _NET * np.linalg.norm(ways, axis=1).sum():
            replacements = {step: step.slipped(0.0) for step in present.steps[own] if step.slipping}
            found, after = present.solved(replacements), before.copy()
            after[own] = False
            gain = found.log_evidence - present.solution.log_evidence
            yield Hypothesis(gain + prior.log_odds(after, before), found, replacements)


def _best_alternative(present: Incumbent, *, is_lost: bool) -> float:
    """The log odds of blocked paths or of noisier odometry, which a new slip must beat too."""
    walls = blocked(present, ongoing=True)
    # A pose that has lost its beacons must be corrected, however noisy the odometry is.
    noisier = (_noisier(present, scales) for scales in _NOISIER if not is_lost)
    now = present.solution.log_evidence
    return max(0.0, walls.log_odds if walls else 0.0, *(evidence - now for evidence in noisier))


def _noisier(present: Incumbent, scales: tuple[float, float]) -> float:
    """The evidence that all steps are simply worse than stated, in position and in heading."""
    solution, rows = present.solution, present.step_rows
    noise = np.ones(len(solution.errors))
    noise[rows] = np.array(scales)[[0, 0, 1, 0][: rows.shape[1]]]
    return solution.graph.with_noise(noise).solve(solution.values).log_evidence


def stretches(slipping: np.ndarray) -> list[slice]:
    """From the first to the last step of each slip. A few sound steps do not end one."""
    at = np.flatnonzero(slipping)
    groups = np.split(at, np.flatnonzero(np.diff(at) > _NEAR) + 1) if len(at) else []
    return [slice(own[0], own[-1] + 1) for own in groups]


def _beacon_counts(present: Incumbent) -> tuple[Indices, Indices]:
    """About each step: how many beacons are heard, and of how many most measurements misfit."""
    numbers = present.step_numbers
    heard, misfitting = np.zeros((2, len(numbers)), int)
    for own in present.sightings.values():
        misfits = np.append(0, np.cumsum(np.abs(present.solution.errors[own.rows]) > MISFIT))
        first, last = (np.searchsorted(own.numbers, numbers + side) for side in (-1, _NEAR))
        heard += last > first
        misfitting += is_most(misfits[last] - misfits[first], last - first)
    return heard, misfitting


def _sightings_at(present: Incumbent, numbers: Indices) -> tuple[list[Factor], Array]:
    """The measurements from these poses, and their errors."""
    factors, errors = [], []
    for own in present.sightings.values():
        at = np.flatnonzero(np.isin(own.numbers, numbers))
        factors += [own.factors[i] for i in at]
        errors.append(present.solution.errors[own.rows[at]])
    return factors, np.concatenate(errors)


def _strained(errors: Array) -> np.ndarray:
    """Whether each step is amid a run whose errors add up to more than noise."""
    sums = [uniform_filter1d(errors, span, 0, mode="constant") * span**0.5 for span in _SPANS]
    return np.asarray(np.abs(sums).max((0, 2)) > _STRAINED)


def _stretched(solution: Solution, step: Odometry) -> Odometry:
    """The slab has a heavy tail, since a carry is not bounded by the step's own length."""
    errors = solution.errors[rows_of(solution, [step])[0]]
    if np.abs(errors).max() < _BEYOND:
        return step
    return step.slipped(step.slippage + np.diag(step.excess(errors) ** 2))


def _needed(solution: Solution, steps: Sequence[Odometry], rare: Array) -> np.ndarray:
    """Which are left after narrowing, one by one, each step that most likely did not slip.

    An inflated step's whitened error is its ordinary noise plus a slip. The odds of no slip are
    the slip's posterior density at zero over its prior one (Savage and Dickey), and `rare` nats.
    """
    rows = rows_of(solution, steps)
    (n, dim), errors = rows.shape, solution.errors[rows.ravel()]
    whiten = np.linalg.inv(np.linalg.cholesky([step.covariance for step in steps]))
    slabs = whiten @ [step.slippage for step in steps] @ whiten.swapaxes(1, 2) + 1e-9 * np.eye(dim)
    prior, covariance = block_diag(*slabs), solution.covariance_of_errors(rows.ravel())
    mean, spread = prior @ errors, prior @ covariance @ prior + prior - prior @ prior
    left, volumes, each = np.ones(n, bool), np.linalg.slogdet(slabs)[1], np.arange(n)
    while left.any():
        blocks = spread.reshape(n, dim, n, dim)[each, :, each][left] + 1e-12 * np.eye(dim)
        means = mean.reshape(n, dim, 1)[left]
        squares = (means * np.linalg.solve(blocks, means)).sum((1, 2))
        odds = (volumes[left] - np.linalg.slogdet(blocks)[1] - squares) / 2 + rare[left]
        if odds.max() <= 0:
            break
        best = each[left][odds.argmax()]
        own = slice(dim * best, dim * best + dim)
        gain = spread[:, own] @ np.linalg.inv(blocks[odds.argmax()])
        mean, spread, left[best] = mean - gain @ mean[own], spread - gain @ spread[own], False
    return left

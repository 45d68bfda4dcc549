"""Learns the sensors' noise from what the solver shows, and tells the solver when it changes."""

import math
from collections import deque
from collections.abc import Hashable, Iterable, Mapping
from statistics import median

import numpy as np

from nfisam_ros.core.factors import AmbiguousRange, Factor, Range
from nfisam_ros.core.factors.noise import LearntNoise
from nfisam_ros.core.factors.odometry import Odometry
from nfisam_ros.core.geometry import Array
from nfisam_ros.core.policy import Policy, Report, Search
from nfisam_ros.core.sampling.weights import normalized
from nfisam_ros.frontend.calibration.noise import (
    FACTORS,
    PERSISTING,
    RangeNoise,
    odometry_evidence,
    persistence,
    range_evidence,
)

WIDEST = 16.0  # The odometry's noise stays within this factor of the stated one.
FIRST_PERSISTENCE = 2.0  # Seconds, until residuals tell. Real radios have 0.3 to 8.
_LONGEST_PERSISTENCE = 8.0  # Slower errors cannot be told from the odometry's.
_RANGES, _FEWEST_RANGES = 4000, 100  # From which the persistence is estimated.
_RUN, _RUNS = 120, 4  # Ranges that are judged together, and how many such runs.
_INLYING = 3.0  # Sigmas. An outlier would pass for an error that does not persist.
_BLOCK, _BLOCKS = 40, 8  # Steps that are judged together, and how many such blocks.
_RELUCTANCE = 3.0  # Nats of evidence for each doubling or halving of the odometry's stated noise.
_CHANGE = 1.2  # A smaller change of any noise is not worth a refit of the whole tree.
_SPACING, _LONGEST_WAIT = 1 / 4, 500  # Between reviews: a share of the keyframes, and a number.
_SEARCHED = 40  # Ranges in a search whose errors say anything about the noise.
_EARLY = 100  # Keyframes for which searches cannot show the ranges to be better than usual.
_BEACON_FIT = 4  # Degrees of freedom that a beacon and the calibration take from a search.
_STRAIN = 4.0  # Squared sigmas, beyond one for each direction, that make a search strained.
_STRAINED = 3  # Beacons whose searches in a row must be strained before the odometry is suspected.


class Learner:
    """`range_sigma` is the stated one, or 0."""

    def __init__(self, range_sigma: float, *, tunable: bool) -> None:
        self._tunable = tunable
        self.range_noise, self._stated = RangeNoise(), range_sigma
        self.noise = LearntNoise(range_sigma or 1.0, FIRST_PERSISTENCE)
        # The factors on the odometry's noise that searches have needed. It is pulled towards them.
        self._needed: Array = np.ones(2)
        self.start()

    def start(self) -> None:
        """Begin a new segment, with what has been learnt."""
        self._gaps: deque[float] = deque(maxlen=50)  # Seconds between ranges to one beacon.
        # The errors of each beacon's latest search, in metres.
        self._searched: dict[Hashable, dict[AmbiguousRange, float]] = {}
        self._keyframes = self._reviewed = self._tuned = self._strained = 0
        self._mapped = False  # Whether any beacon's ranges are linearised as they come.

    def range_sigma(self) -> float:
        """The sigma of the next ranges."""
        return self._stated or self.range_noise.sigma(self._early)

    def prepare(self, policy: Policy, factors: Iterable[Factor]) -> LearntNoise:
        """The noise for some new factors, as it is known now."""
        if self._tunable and self._keyframes - self._tuned >= self._keyframes // 8:
            self._tune(policy, self.noise._replace(range_sigma=self.range_sigma()))
        self._keyframes += sum(isinstance(factor, Odometry) for factor in factors)
        return self.noise

    def note(self, ranges: Iterable[AmbiguousRange], report: Report) -> None:
        """Take in an update and its ranges."""
        self._gaps += [f.radio_model.gap for f in ranges if f.radio_model and _link(f)]
        for linearized, (error, variance) in report.innovations.items():
            if variance < 1 and isinstance(linearized, AmbiguousRange):
                self.range_noise.add_residual(error * linearized.sigma / (1 + variance) ** 0.5)
        self._mapped = self._mapped or bool(report.innovations)
        for search in report.searches:
            if len(search.errors) >= _SEARCHED:
                self._note_search(search)

    def is_due(self, report: Report) -> bool:
        """Reviews grow rarer with the drive. The first beacons each bring one."""
        waited = self._keyframes - self._reviewed
        early = report.update.resolved and waited > self._keyframes * _SPACING / 4
        wait = min(max(self._keyframes * _SPACING, 10), _LONGEST_WAIT)
        return bool(early or waited >= wait or self._strained >= _STRAINED)

    def review(self, policy: Policy) -> None:
        """Estimate all noise again."""
        self._reviewed = self._keyframes
        seconds, factors = self._persistence(policy), np.array(self._odometry(policy))
        if self._strained >= _STRAINED:
            self._strained = 0
            wider = np.minimum([self.noise.position * 2**0.5, self.noise.heading * 2], WIDEST)
            factors, self._needed = np.maximum(factors, wider), np.maximum(self._needed, wider)
        position, heading = np.clip(factors, 1 / WIDEST, WIDEST).tolist()
        self._tune(policy, LearntNoise(self.range_sigma(), seconds, position, heading))

    @property
    def _early(self) -> float:
        """1 at first, and fading: a search of a short drive absorbs errors that persist."""
        return min(1.0, _EARLY / max(self._keyframes, 1)) if self._tunable else 0.0

    def _note_search(self, search: Search) -> None:
        ranges = {f: e for f, e in search.errors.items() if isinstance(f, AmbiguousRange)}
        beacons = {factor.beacons for factor in ranges}
        if len(beacons) == 1:
            # A fit takes up a little of the noise.
            gain = math.sqrt(
                len(ranges) / max(len(ranges) - search.fitted - _BEACON_FIT, len(ranges) / 2)
            )
            metres = {f: float(error[0]) * f.sigma * gain for f, error in ranges.items()}
            self._searched[beacons.pop()] = metres
            self.range_noise.set_searched(
                e for own in self._searched.values() for e in own.values()
            )
        strained = search.square > search.fitted + _STRAIN
        # With a map, its own errors strain a search, and the likelihood judges the odometry.
        self._strained = self._strained + len(beacons) if strained and not self._mapped else 0

    def _persistence(self, policy: Policy) -> float:
        searched = {f: e for own in self._searched.values() for f, e in own.items()}
        latest = sorted(filter(_link, policy.linearized_factors()), key=lambda f: f.stamp)[
            -_RANGES:
        ]
        linearized = policy.errors(latest)
        self._searched = dict(list(self._searched.items())[-16:])
        mapped = len(linearized) >= _FEWEST_RANGES
        errors: dict[Factor, float] = (
            linearized if mapped else {f: metres / f.sigma for f, metres in searched.items()}
        )
        series: dict[Hashable, list[tuple[float, float]]] = {}
        for factor in sorted(filter(_link, errors), key=lambda f: f.stamp):
            series.setdefault(_link(factor), []).append((factor.stamp, errors[factor]))
        if sum(map(len, series.values())) < _FEWEST_RANGES:
            return self.noise.persistence
        # Residuals show long persistence best, and the likelihood what the trajectory has hidden.
        shown = persistence([np.array(own) for own in series.values()])
        hidden = self._likeliest(policy, linearized) if mapped else FIRST_PERSISTENCE * self._early
        return min(max(shown, hidden), _LONGEST_PERSISTENCE)

    def _likeliest(self, policy: Policy, errors: Mapping[Factor, float]) -> float:
        """The posterior mean of the persistence that gives the ranges their true weight."""
        ranges = sorted((f for f in errors if abs(errors[f]) < _INLYING), key=lambda f: f.stamp)
        evidence = np.zeros((len(PERSISTING), len(FACTORS)))
        evidence[0] = np.log(len(PERSISTING) / 2)  # A third of the prior is on white noise.
        ends = list(range(len(ranges), _RUN // 2, -_RUN))
        for end in ends[:: math.ceil(len(ends) / _RUNS) or 1]:
            run = ranges[max(end - _RUN, 0) : end]
            keys, stamps = [*map(_link, run)], [factor.stamp for factor in run]
            numbers = np.array([keys.index(key) for key in keys])
            if moments := policy.posterior_errors(run):
                whitened = np.array([[errors[factor]] for factor in run])
                parameters = np.array([factor.parameters for factor in run])
                scales = np.sqrt(run[0].weights(parameters, whitened)[:, 0])
                same = np.equal.outer(numbers, numbers)
                evidence += range_evidence(*moments, scales, np.array(stamps), same)
        gap = self._gap()
        powers = np.outer(gap + 2 * PERSISTING.prod(1), FACTORS**2)
        return float(normalized(evidence.ravel()) @ powers.ravel()) - gap

    def _gap(self) -> float:
        """The usual seconds between two ranges to one beacon."""
        return min(median(self._gaps), 1e3) if self._gaps else 1.0

    def _odometry(self, policy: Policy) -> tuple[float, float]:
        """The factors on its noise that the ranges bear out, with a pull towards the stated one."""
        steps = [
            f for f in policy.linearized_factors() if isinstance(f, Odometry) and not f.slipping
        ]
        steps = steps[-2 * _BLOCK * _BLOCKS :]
        ends = list(range(len(steps), _BLOCK // 2, -_BLOCK))
        factors = 2.0 ** np.arange(-2, 4.5, 0.5)  # A noise far too small shows only from afar.
        evidence = np.zeros((len(factors), len(factors)))
        for end in ends[:: math.ceil(len(ends) / _BLOCKS) or 1]:
            if errors := policy.posterior_errors(steps[max(end - _BLOCK, 0) : end]):
                evidence += odometry_evidence(*errors, factors, len(steps[0].measurement))
        if np.ptp(evidence) < 1e-3:
            return self.noise.position, self.noise.heading
        now = np.array([self.noise.position, self.noise.heading]) / self._needed
        positions, headings = np.outer(now, factors)
        evidence -= _RELUCTANCE * np.add.outer(_octaves(positions), _octaves(headings))
        i, j = np.unravel_index(evidence.argmax(), evidence.shape)
        return _wary(positions[i]) * self._needed[0], _wary(headings[j]) * self._needed[1]

    def _tune(self, policy: Policy, noise: LearntNoise) -> None:
        gap = self._gap()  # Persistence counts beside that.
        old, new = (np.add(each, [0.0, gap, 0.0, 0.0]) for each in (self.noise, noise))
        if (np.maximum(new / old, old / new) >= _CHANGE).any():
            self.noise, self._tuned = noise, self._keyframes
            policy.tune(noise)


def _link(factor: Factor) -> Hashable:
    """The antenna and the beacon of a range that came with an id, or None."""
    return factor.radio_model and factor.radio_model.link if isinstance(factor, Range) else None


def _wary(factor: float) -> float:
    """Nearer to the stated noise. Widening can run away, since it lets the path follow errors."""
    return float(np.clip(1.0, factor / 2, factor * 2**0.5))


def _octaves(factors: Array) -> Array:
    return np.abs(np.log2(factors))

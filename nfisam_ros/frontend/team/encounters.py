"""A robot's measurements of other robots: checked, placed on both paths, and made factors."""

import math
from bisect import bisect_left
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from statistics import median
from typing import NamedTuple

import numpy as np

from nfisam_ros.core.factors import Factor, Range
from nfisam_ros.core.factors.kernels import DELAYS
from nfisam_ros.core.factors.noise import LearntNoise
from nfisam_ros.core.factors.ranges import RadioModel
from nfisam_ros.core.factors.sensed import Sensed
from nfisam_ros.core.sampling.laplace import noise_of_errors
from nfisam_ros.core.team.problem import MAST
from nfisam_ros.core.team.solver import Error
from nfisam_ros.core.team.tracks import Encounter, Link
from nfisam_ros.core.variables import BeaconVariable, ExtraPrior, Point, Pose, SpatialBeaconVariable
from nfisam_ros.frontend.calibration.gaps import Gaps
from nfisam_ros.frontend.calibration.learner import FIRST_PERSISTENCE
from nfisam_ros.frontend.calibration.model import ANTENNA, CALIBRATION, PATTERN, WHEELS
from nfisam_ros.frontend.calibration.noise import MAD, persistence
from nfisam_ros.frontend.intake.antennas import Mount, levelled
from nfisam_ros.frontend.intake.keyframes import PlacedRange, antenna_track
from nfisam_ros.frontend.intake.measurements import Surroundings
from nfisam_ros.frontend.intake.odometry import Posed, apart, locate
from nfisam_ros.frontend.intake.range_checks import PLACE_RANGES, own_sigma
from nfisam_ros.frontend.readings import RANGES, Heard, Place, RangeReading
from nfisam_ros.frontend.robot.session import Session
from nfisam_ros.frontend.tally import Cause
from nfisam_ros.frontend.team.trace import Located, Trace
from nfisam_ros.sensors.base import Measurement, Term
from nfisam_ros.settings import Settings

_MOST = 20_000  # Encounters that a robot keeps.
_FIRST_SIGMA = 0.15  # Metres, until it has been learnt: a UWB radio's, on the wide side.
_FEWEST, _CHANGE = 50, 1.2  # Errors from which a noise is learnt, and the least factor that counts.
_FINEST, _WIDEST = 0.1, 2.0  # Its bounds, on the first one. A wrong join must not pass for noise.
_SPEED_SECONDS = 0.5  # Over which a target's velocity counts.


class End(NamedTuple):
    """One of the two robots, at the moment of a measurement."""

    name: str
    session: Session
    trace: Trace
    time: float  # On its own clock.
    mount: Mount
    is_placed: bool  # Whether a setting or TF states that.


@dataclass
class _Kept:
    ends: tuple[int, int]  # The two keyframes' numbers.
    encounter: Encounter
    factors: Callable[[LearntNoise], tuple[list[Factor], list[Factor]]]  # With their terms' priors.
    noise: LearntNoise | None = None  # That of the encounter's factors.


class Encounters:
    """Those that one robot has measured, with their noise as the team's solutions show it."""

    def __init__(self, settings: Settings) -> None:
        self._settings, self._kept, self._made = settings, list[_Kept](), 0
        self._gaps, self._targets = Gaps(), set[str]()
        # For each target and sensor, the latest two keyframes and the measurements between them.
        self._together: dict[tuple[str, str], tuple[tuple[int, int], int]] = {}
        self._recent: dict[str, deque[float]] = {}  # Each target's latest ranges.
        self._scatter: deque[float] = deque(maxlen=200)
        self._first: dict[str, float] = {}  # Each sensor's sigma, before it is learnt here.
        self._learnt: dict[str, LearntNoise] = {}

    @property
    def noise(self) -> dict[str, float]:
        """Each sensor's sigma."""
        return {sensor: self._noise(sensor)[0] for sensor in self._first}

    def add(self, reading: Heard, observer: End, target: End) -> Cause | None:
        """Why it is dropped, if it is."""
        here, there = observer.trace.at(observer.time), target.trace.at(target.time)
        if not (here and there):
            return Cause.NO_ODOMETRY
        if observer.session.segment.spatial != target.session.segment.spatial:
            return Cause.DIMENSIONS
        sensor = reading.kind
        key, ends = (target.name, sensor), (here.keyframe, there.keyframe)
        last, count = self._together.get(key, (ends, 0))
        self._together[key] = ends, (count := 1 + count * (last == ends))
        if count > PLACE_RANGES:
            return Cause.STILL
        gap, self._made = self._gaps.note(key, observer.time), self._made + 1
        self._targets.add(target.name)
        first = self._first_sigma(reading, observer.session, target.name)
        if not 1 / _CHANGE < first / self._first.get(sensor, math.inf) < _CHANGE:
            self._first[sensor] = first
        encounter = self._encounter(observer, target, there, sensor)
        if isinstance(reading, RangeReading):
            factor = self._range(reading, encounter.point, (observer, target), (here, there), gap)
            self._kept.append(_Kept(ends, encounter, lambda noise: ([factor.tuned(noise)], [])))
        else:
            pose = observer.session.segment.pose_of(here.keyframe)
            made = partial(self._sensed, reading, encounter.point, pose, here, observer.time, gap)
            self._kept.append(_Kept(ends, encounter, made))
        if len(self._kept) > 2 * _MOST:
            del self._kept[:_MOST]
        return None

    def since(self, first: int, firsts: Mapping[str, int]) -> Iterator[Encounter]:
        """Those from a keyframe on, with the targets in `firsts` from theirs on."""
        self._kept.sort(key=lambda kept: kept.ends[0])  # A late target's come out of order.
        for kept in self._kept[bisect_left(self._kept, first, key=lambda kept: kept.ends[0]) :]:
            if kept.ends[1] >= firsts.get(kept.encounter.link.other, math.inf):
                if (noise := self._noise(kept.encounter.sensor)) != kept.noise:
                    kept.noise, (factors, priors) = noise, kept.factors(noise)
                    kept.encounter = kept.encounter._replace(factors=factors, priors=priors)
                yield kept.encounter

    def learn(self, errors: Iterable[Error]) -> None:
        """From a solution's errors of its encounters."""
        series: dict[str, dict[Link, list[tuple[float, float]]]] = {}
        for link, factor, sigmas, encounter in errors:
            if encounter:
                own = series.setdefault(encounter.sensor, {})
                own.setdefault(link, []).append((factor.stamp, sigmas))
        for sensor, links in series.items():
            rows = [np.array(sorted(own)) for own in links.values()]
            if sum(map(len, rows)) >= _FEWEST and not self._is_stated(sensor):
                (old, seconds, *_), first = self._noise(sensor), self._first[sensor]
                sigma = _CHANGE * old * noise_of_errors(np.vstack(rows)[:, 1])  # A fit hides some.
                sigma = float(np.clip(sigma, _FINEST * first, _WIDEST * first))
                lasting = max(persistence(rows), seconds / 2)
                if max(sigma / old, old / sigma, lasting / seconds, seconds / lasting) >= _CHANGE:
                    self._learnt[sensor] = LearntNoise(sigma, lasting)

    def has(self, target: str | None = None) -> bool:
        """Whether it has ever measured a target, or any."""
        return bool(self._targets) if target is None else target in self._targets

    def forget(self, target: str | None = None) -> None:
        """Drop those with a target whose poses have gone, or all."""
        self._kept = [k for k in self._kept if target not in (None, k.encounter.link.other)]

    def _is_stated(self, sensor: str) -> bool:
        return bool(sensor == RANGES and self._settings.range_sigma)

    def _noise(self, sensor: str) -> LearntNoise:
        return self._learnt.get(sensor) or LearntNoise(self._first[sensor], FIRST_PERSISTENCE)

    def _first_sigma(self, reading: Heard, session: Session, target: str) -> float:
        if not isinstance(reading, RangeReading):
            return session.further.sigma(reading.sensor)
        recent = self._recent.setdefault(target, deque(maxlen=3))
        recent.append(reading.metres)
        if len(recent) > 2:
            self._scatter.append(abs(recent[0] - 2 * recent[1] + recent[2]) / 6**0.5)
        scatter = median(self._scatter) / MAD if len(self._scatter) > 20 else 0.0
        own = session.learner.noise.range_sigma if session.segment.heard else 0.0
        return self._settings.range_sigma or max(_FIRST_SIGMA, own, scatter * (not own))

    def _encounter(self, observer: End, target: End, there: Located, sensor: str) -> Encounter:
        """Without its factors."""
        segment, is_level = target.session.segment, observer.is_placed and target.is_placed
        square = 0.0 if is_level or segment.spatial else MAST**2
        prior = ExtraPrior((square, 0.0), (square, self._settings.beacon_offset_sigma))
        kind = SpatialBeaconVariable if segment.spatial else BeaconVariable
        antenna = _antenna(there.pose, target.mount)
        before = _antenna(target.trace.pose(target.time - _SPEED_SECONDS), target.mount)
        place, earlier = (complex(*_seen(there.origin, each)) for each in (antenna, before))
        way = complex(*_seen(there.origin, there.pose))
        facing = np.exp(1j * (there.pose[2] - there.origin[2])) * (not target.is_placed)
        return Encounter(
            Link(observer.name, target.name, False),
            (),
            kind(f"robot {target.name} at {self._made}", prior),
            segment.pose_of(there.keyframe),
            ((place + way).real, (place + way).imag, antenna[2] - there.origin[3]),
            (
                ((target.name, ANTENNA), 0, facing),
                ((target.name, ANTENNA), 1, 1j * facing),
                ((observer.name, ANTENNA), 2, (earlier - place) / _SPEED_SECONDS),
                ((target.name, WHEELS), 0, -way),  # The way over the scale, to first order.
            ),
            target.time,
            sensor,
        )

    def _range(
        self,
        reading: RangeReading,
        point: Point,
        ends: tuple[End, End],
        places: tuple[Located, Located],
        gap: float,
    ) -> Range:
        (observer, target), here = ends, places[0]
        segment, time = observer.session.segment, observer.time
        antenna = _antenna(here.pose, observer.mount)
        before = [observer.trace.pose(time - delay) for delay in DELAYS[1:]]
        placed = PlacedRange(
            time, reading, here.pose, antenna, observer.mount, 0.0, observer.is_placed, before
        )
        track, rises = antenna_track(placed, here.origin)
        way = sum(apart(each.origin, each.pose) for each in places)
        odometry = self._settings.odometry_position_sigma * math.sqrt(way)
        own = math.hypot(own_sigma(reading) or 0.0, odometry)
        model = RadioModel(
            (ANTENNA, WHEELS, PATTERN),
            track,
            gap,
            own,
            not own_sigma(reading),
            np.array(rises) if segment.spatial else None,
            time,
        )
        return Range(
            segment.pose_of(here.keyframe),
            point,
            reading.metres,
            1.0,
            antenna=_seen(here.origin, antenna),
            height=here.origin[3] - antenna[2]
            if segment.spatial
            else target.mount[2] - observer.mount[2],
            outliers=self._settings.outlier_share,
            calibration=CALIBRATION,
            radio_model=model,
        )

    def _sensed(
        self,
        reading: Measurement,
        point: Point,
        pose: Pose,
        here: Located,
        stamp: float,
        gap: float,
        noise: LearntNoise,
    ) -> tuple[list[Factor], list[Factor]]:
        terms, sigma = dict[Term, tuple[float, float]](), noise.range_sigma
        scene = Surroundings(reading.sensor, pose, sigma, reading.mount, lambda _: point, terms)
        offset = np.append(_seen(here.origin, here.pose), np.subtract(here.pose, here.origin)[2:4])
        share, outliers = 1 / (1 + noise.persistence / gap), self._settings.outlier_share
        made = scene.factors(reading)
        own = [Sensed(f, offset[: pose.dim], outliers, stamp, share, WHEELS) for f in made]
        return [*own], scene.priors()


def _antenna(pose: Posed, mount: Mount) -> Place:
    (ahead, left, up), c, s = (
        levelled(mount, pose[4], pose[5]),
        math.cos(pose[2]),
        math.sin(pose[2]),
    )
    return pose[0] + c * ahead - s * left, pose[1] + s * ahead + c * left, pose[3] + up


def _seen(origin: Posed, place: tuple[float, ...]) -> tuple[float, float]:
    return locate(origin, place[0], place[1])

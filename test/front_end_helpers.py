"""Clean logs, and a run of the front end that checks what must hold for any input."""

import math
from types import SimpleNamespace

import numpy as np

from nfisam_ros.frontend.intake.front_end import FrontEnd
from nfisam_ros.frontend.readings import OdometryReading, RangeReading
from nfisam_ros.settings.frontend import FrontEndSettings
from nfisam_ros.simulator import Drive, Route

BEACONS = {"a": (3.0, 9.0), "b": (-8.0, -2.0), "c": (12.0, -6.0)}


def straight(seconds=30):
    return list(Drive(Route().forward(seconds), BEACONS, seconds).readings())


def circle(seconds=30, seed=0):
    return list(Drive(Route().arc(6, seconds / 6), BEACONS, seconds, seed).readings())


def change(readings, kind, edit):
    """Apply `edit`, which gives new fields, to the readings of one kind."""
    return [r._replace(**edit(r)) if isinstance(r, kind) else r for r in readings]


def only(readings, kind):
    return [reading for reading in readings if isinstance(reading, kind)]


def arriving(readings, rate=1.0):
    """Add the receive times of a playback, on a clock that is weeks off."""
    return [r._replace(received=5e6 + r.stamp / rate) for r in readings]


def content(batches):
    """Batches in a form that compares by value."""
    return [
        ([[np.asarray(p).tolist() for p in one] for one in (*b.keyframes, *b.ranges)], b.restart)
        for b in batches
    ]


def run(readings, take_every=1, **settings):
    front_end, batches, warnings = FrontEnd(FrontEndSettings(**settings)), [], []
    readings = list(readings)
    for index, reading in enumerate(readings):
        front_end.add(reading)
        if index % take_every == 0:
            batches += front_end.take()
            warnings += front_end.take_warnings()
        if index % 97 == 0:
            check_counts(front_end)
    batches += front_end.flush()
    odometry, ranges = check_counts(front_end)
    result = SimpleNamespace(
        front_end=front_end,
        batches=batches,
        keyframes=[keyframe for batch in batches for keyframe in batch.keyframes],
        ranges=[one for batch in batches for one in batch.ranges],
        restarts=[batch.restart for batch in batches if batch.restart],
        warnings=warnings + front_end.take_warnings(),
        dropped=ranges.dropped,
        dropped_odometry=odometry.dropped,
    )
    assert odometry.received == len(only(readings, OdometryReading)) and odometry.waiting == 0
    assert ranges.received == len(only(readings, RangeReading)) and ranges.waiting == 0
    assert ranges.used == len(result.ranges)
    check_batches(batches)
    return result


def check_counts(front_end):
    both = front_end.odometry_counts(), front_end.range_counts()
    for counts in both:
        assert counts.received == counts.used + counts.waiting + sum(counts.dropped.values())
    return both


def check_batches(batches):
    last, stamp, range_stamp = -1, -math.inf, -math.inf
    for batch in batches:
        assert batch.keyframes or batch.ranges or batch.displaced
        oldest = last + 1 if batch.restart else max(last, 0)
        if batch.restart == "time":
            stamp = range_stamp = -math.inf
        for keyframe in batch.keyframes:
            assert keyframe.number == last + 1 and keyframe.stamp > stamp
            assert (keyframe.motion is None) == (last < 0 or batch.restart is not None)
            assert keyframe.motion is None or np.isfinite(keyframe.motion).all()
            assert np.linalg.eigvalsh(keyframe.covariance).min() > 0
            assert 0 <= keyframe.drift_seconds <= keyframe.stamp - stamp + 1e-6
            last, stamp = keyframe.number, keyframe.stamp
        for one in batch.ranges:
            assert oldest <= one.keyframe <= last and one.stamp >= range_stamp
            assert one.metres > 0 and (one.sigma is None or 0 < one.sigma < math.inf)
            assert math.isfinite(one.metres + sum(one.antenna) + one.antenna_sigma)
            range_stamp = one.stamp

"""Compiled errors and Jacobians of the commonest factors. Tests hold each equal to `errors`.

A kernel takes (m, p) parameters, the (m, width) columns of each factor's values, and (n, columns)
values. For each of the n rows it writes m * rows errors from `row` on and, unless `slopes` is
empty, m * rows * width slopes from `entry` on.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from nfisam_ros.core.compiled import kernel
from nfisam_ros.core.geometry import Array, Indices

# Columns of a range's parameters. Each of COUNT candidates, which have DIM values each, then adds
# its weight and its height. A track may follow, with a row of four for each of the DELAYS
# and one for the odometry's step from the pose: see `RadioModel`. In space, which an odd DIM marks,
# the antenna's rise for each of those rows comes before the track.
METRES, SIGMA, OUTLIERS, ANTENNA, SHARE, COUNT, DIM, CANDIDATES = 0, 1, 2, 3, 5, 6, 7, 8
# The calibration terms end a factor's values. These are their columns, counted from the first term:
RANGE_SCALE, RANGE_OFFSET, DRIFT = 0, 1, 2  # In both kinds of factor.
ANTENNA_X, ANTENNA_Y, DELAY, ODOMETRY_SCALE, PATTERN_COS, PATTERN_SIN = 3, 4, 5, 6, 9, 10  # Ranges.
STEP_SCALE, TURN_GAIN, DRIFT_PER_METRE = 3, 4, 5  # Relative poses.
DELAYS = np.array([0.0, 0.25, 0.5, 1.0, 1.5, 2.0, 3.0])  # Seconds.
LEAST_TURN_GAIN = 0.1  # It keeps the errors finite where true over read turn passes zero.


class _Mount(NamedTuple):
    """An antenna's position and heading in a pose's frame, or their change in a second."""

    x: float
    y: float
    z: float
    cos: float
    sin: float


class _Pattern(NamedTuple):
    """The metres that an antenna's pattern adds to a range, and their slopes."""

    metres: float
    by_cos: float  # By its two terms.
    by_sin: float
    by_dx: float  # By the way to the beacon.
    by_dy: float
    by_turn: float  # By the antenna's heading, and by a change of its cosine and sine in time.
    by_delay: float


def linearize(
    compiled: Callable[..., None], parameters: Array, values: Array, rows: int
) -> tuple[Array, Array]:
    """`Factor.linearize` by a kernel."""
    n, width = values.shape
    errors, slopes = np.empty((1, n * rows)), np.empty((1, n * rows * width))
    columns = np.arange(n * width).reshape(n, width)
    flat = np.array(values, float).reshape(1, -1)
    compiled(np.array(parameters, float, order="C"), columns, flat, errors, 0, slopes, 0)
    return errors.reshape(n, rows), slopes.reshape(n, rows, width)


@kernel
def ranges(
    parameters: Array,
    columns: Indices,
    values: Array,
    errors: Array,
    row: int,
    slopes: Array,
    entry: int,
) -> None:
    """`AmbiguousRange`, and so `Range`. A name `by_x` is a slope with respect to x."""
    width, count, dim = columns.shape[1], int(parameters[0, COUNT]), int(parameters[0, DIM])
    spatial, step = dim % 2, parameters.shape[1] - 4
    terms = 3 + spatial + dim * count  # The first column of those.
    has_terms, has_track, is_radio = width > terms, width > terms + ANTENNA_X, dim > 3
    slopes[:, entry : entry + len(parameters) * count * width] = 0.0
    even = _Pattern(0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0)
    for s in range(len(values)):
        turned, cos, sin = -1, 1.0, 0.0
        delay, knot, stretch = -1, (0, 0.0, 0.0), 0.0
        for f in range(len(parameters)):
            pose, sigma = columns[f, 0], parameters[f, SIGMA]
            ahead, left = parameters[f, ANTENNA], parameters[f, ANTENNA + 1]
            back = rate = _Mount(0.0, 0.0, 0.0, 0.0, 0.0)
            x = y = free = up = p = q = 0.0
            if has_track:  # Where the antenna was, a delay ago.
                if columns[f, terms + DELAY] != delay:  # Many ranges share one delay.
                    delay = columns[f, terms + DELAY]
                    stretch = 1 / values[s, columns[f, terms + ODOMETRY_SCALE]]
                    knot = _on_track(values[s, delay])
                back, rate = _mount_at(parameters, f, knot, count, spatial)
                free = 1.0 if parameters[f, step + 2] or parameters[f, step + 3] else 0.0
                x = free * values[s, columns[f, terms + ANTENNA_X]]
                y = free * values[s, columns[f, terms + ANTENNA_Y]]
                ahead += stretch * back.x - parameters[f, step] + back.cos * x - back.sin * y
                left += stretch * back.y - parameters[f, step + 1] + back.sin * x + back.cos * y
                up = stretch * back.z - spatial * parameters[f, step - 4 * len(DELAYS) - 1]
                p = values[s, columns[f, terms + PATTERN_COS]]
                q = values[s, columns[f, terms + PATTERN_SIN]]
            if pose != turned and (ahead != 0 or left != 0 or has_track):
                heading = values[s, pose + 2]
                turned, cos, sin = pose, math.cos(heading), math.sin(heading)
            lever_x, lever_y = cos * ahead - sin * left, sin * ahead + cos * left
            scale = values[s, columns[f, terms + RANGE_SCALE]] if has_terms else 1.0
            offset = values[s, columns[f, terms + RANGE_OFFSET]] if has_terms else 0.0
            for c in range(count):
                first, bias, give = 3 + spatial + dim * c, offset, 1.0
                dx = values[s, columns[f, first]] - values[s, pose] - lever_x
                dy = values[s, columns[f, first + 1]] - values[s, pose + 1] - lever_y
                dz, top = parameters[f, CANDIDATES + 2 * c + 1], columns[f, first + dim - 1]
                dz += values[s, top] - values[s, columns[f, 3]] - up if spatial else 0.0
                square = dx * dx + dy * dy + dz * dz + 1e-18
                if is_radio:
                    square, give = _kept_positive(square + values[s, columns[f, first + 2]], sigma)
                    bias += values[s, columns[f, first + 3]]
                pattern = _pattern(p, q, dx, dy, cos, sin, back, rate, sigma) if has_track else even
                distance, error, gain = math.sqrt(square), f * count + c, 1 / sigma
                reading = scale * distance + bias + pattern.metres
                errors[s, row + error] = (reading - parameters[f, METRES]) * gain
                if not slopes.shape[1]:
                    continue
                at, along = entry + error * width, gain * scale * give / distance
                by_dx, by_dy = along * dx + gain * pattern.by_dx, along * dy + gain * pattern.by_dy
                by_dz = along * dz * spatial  # In the plane, x and y follow over it.
                slopes[s, at + 3], slopes[s, at + first + dim - 1] = -by_dz, by_dz
                slopes[s, at], slopes[s, at + 1] = -by_dx, -by_dy
                slopes[s, at + 2] = by_dx * lever_y - by_dy * lever_x + gain * pattern.by_turn
                slopes[s, at + first], slopes[s, at + first + 1] = by_dx, by_dy
                if is_radio:
                    slopes[s, at + first + 2], slopes[s, at + first + 3] = along / 2, gain
                at += terms
                if has_terms:
                    slopes[s, at + RANGE_SCALE] = distance * gain
                    slopes[s, at + RANGE_OFFSET] = gain
                if has_track:
                    u, v = -cos * by_dx - sin * by_dy, sin * by_dx - cos * by_dy
                    slopes[s, at + ANTENNA_X] = free * (u * back.cos + v * back.sin)
                    slopes[s, at + ANTENNA_Y] = free * (v * back.cos - u * back.sin)
                    slopes[s, at + DELAY] = (
                        u * (stretch * rate.x + rate.cos * x - rate.sin * y)
                        + v * (stretch * rate.y + rate.sin * x + rate.cos * y)
                        + gain * pattern.by_delay
                        - by_dz * stretch * rate.z
                    )
                    by_stretch = u * back.x + v * back.y - by_dz * back.z
                    slopes[s, at + ODOMETRY_SCALE] = -(stretch**2) * by_stretch
                    slopes[s, at + PATTERN_COS] = gain * pattern.by_cos
                    slopes[s, at + PATTERN_SIN] = gain * pattern.by_sin


@kernel
def _mount_at(
    parameters: Array, f: int, knot: tuple[int, float, float], count: int, spatial: int
) -> tuple[_Mount, _Mount]:
    """Where a range's track has the antenna `_on_track`, and how that changes with the delay."""
    (number, later, per_second), step = knot, parameters.shape[1] - 4
    track = step - 4 * len(DELAYS)
    at, rise = track + 4 * number, CANDIDATES + 2 * count + number
    rate = _Mount(
        (parameters[f, at + 4] - parameters[f, at]) * per_second,
        (parameters[f, at + 5] - parameters[f, at + 1]) * per_second,
        spatial * (parameters[f, rise + 1] - parameters[f, rise]) * per_second,
        (parameters[f, at + 6] - parameters[f, at + 2]) * per_second,
        (parameters[f, at + 7] - parameters[f, at + 3]) * per_second,
    )
    back = _Mount(
        parameters[f, at] + later * rate.x + parameters[f, step],
        parameters[f, at + 1] + later * rate.y + parameters[f, step + 1],
        spatial * (parameters[f, rise] + parameters[f, track - 1]) + later * rate.z,
        parameters[f, at + 2] + later * rate.cos,
        parameters[f, at + 3] + later * rate.sin,
    )
    return back, rate


@kernel
def _pattern(
    p: float,
    q: float,
    dx: float,
    dy: float,
    cos: float,
    sin: float,
    back: _Mount,
    rate: _Mount,
    sigma: float,
) -> _Pattern:
    """p cos 2b + q sin 2b of the beacon's bearing b from the antenna. It fades within `sigma`."""
    facing_x, facing_y = cos * back.cos - sin * back.sin, sin * back.cos + cos * back.sin
    a, b = dx * facing_x + dy * facing_y, dy * facing_x - dx * facing_y
    norm = dx * dx + dy * dy + sigma**2
    by_cos, by_sin = (a * a - b * b) / norm, 2 * a * b / norm
    metres = p * by_cos + q * by_sin
    by_a, by_b = 2 * (p * a + q * b) / norm, 2 * (q * a - p * b) / norm
    by_dx = by_a * facing_x - by_b * facing_y - 2 * metres * dx / norm
    by_dy = by_a * facing_y + by_b * facing_x - 2 * metres * dy / norm
    u, v = cos * dx + sin * dy, cos * dy - sin * dx
    by_delay = by_a * (u * rate.cos + v * rate.sin) + by_b * (v * rate.cos - u * rate.sin)
    return _Pattern(metres, by_cos, by_sin, by_dx, by_dy, by_a * b - by_b * a, by_delay)


@kernel
def _kept_positive(square: float, sigma: float) -> tuple[float, float]:
    """A squared distance, bent within about `sigma` of zero to stay above it, and the slope."""
    root = math.sqrt(square * square + sigma**4)
    square = (square + root) / 2 + 1e-18
    return square, square / root


@kernel
def _on_track(delay: float) -> tuple[int, float, float]:
    """The row of a track before a delay, the seconds from there, and one over those to the next."""
    knot = 0
    while knot < len(DELAYS) - 2 and delay > DELAYS[knot + 1]:
        knot += 1
    return knot, delay - DELAYS[knot], 1 / (DELAYS[knot + 1] - DELAYS[knot])


@kernel
def distances(
    parameters: Array,
    columns: Indices,
    values: Array,
    errors: Array,
    row: int,
    slopes: Array,
    entry: int,
) -> None:
    """`Distance`."""
    width = columns.shape[1]
    for s in range(len(values)):
        for f in range(len(parameters)):
            split, gain = int(parameters[f, -1]), 1 / parameters[f, SIGMA]
            first, second = columns[f, 0], columns[f, split]
            dx = values[s, second] - values[s, first]
            dy = values[s, second + 1] - values[s, first + 1]
            dz = 0.0
            if parameters.shape[1] > 3:
                dz = values[s, columns[f, width - 1]] - values[s, columns[f, split - 1]]
            distance = math.sqrt(dx * dx + dy * dy + dz * dz + 1e-18)
            errors[s, row + f] = (distance - parameters[f, METRES]) * gain
            if slopes.shape[1]:
                at, along = entry + f * width, gain / distance
                for j in range(width):
                    slopes[s, at + j] = 0.0
                slopes[s, at], slopes[s, at + 1] = -along * dx, -along * dy
                slopes[s, at + split], slopes[s, at + split + 1] = along * dx, along * dy
                if parameters.shape[1] > 3:
                    slopes[s, at + split - 1], slopes[s, at + width - 1] = -along * dz, along * dz


@kernel
def relative_poses(
    parameters: Array,
    columns: Indices,
    values: Array,
    errors: Array,
    row: int,
    slopes: Array,
    entry: int,
) -> None:
    """`RelativePose`. Each of its rows is a row of the whitening times the logarithm."""
    width, dim = columns.shape[1], 3 if parameters.shape[1] == 13 else 4
    terms = 2 * dim  # The first column of the calibrations.
    has_drift, has_scales = width > terms, width > terms + STEP_SCALE
    for s in range(len(values)):
        for f in range(len(parameters)):
            a, b, seconds = columns[f, 0], columns[f, dim], parameters[f, dim + dim * dim]
            drift = values[s, columns[f, terms + DRIFT]] * seconds if has_drift else 0.0
            scale, gain, to_read = 1.0, 1.0, 1.0
            if has_scales:
                gain = values[s, columns[f, terms + TURN_GAIN]]
                to_read = 1 / math.sqrt(gain * gain + LEAST_TURN_GAIN**2)
                scale = values[s, columns[f, terms + STEP_SCALE]]
                drift += (1 - gain) * parameters[f, 2]
                drift += values[s, columns[f, terms + DRIFT_PER_METRE]] * parameters[f, 0]
            # The step that was measured and the mismatch, both in the frame of the step's end.
            turn = parameters[f, 2] - drift
            cos, sin = math.cos(turn + drift / 2), math.sin(turn + drift / 2)
            step_x = cos * parameters[f, 0] + sin * parameters[f, 1]
            step_y = cos * parameters[f, 1] - sin * parameters[f, 0]
            cos, sin = math.cos(values[s, a + 2] + turn), math.sin(values[s, a + 2] + turn)
            dx, dy = values[s, b] - values[s, a], values[s, b + 1] - values[s, a + 1]
            dx, dy = cos * dx + sin * dy, cos * dy - sin * dx
            x, y = scale * dx - step_x, scale * dy - step_y
            half = values[s, b + 2] - values[s, a + 2] - turn
            half = half / 2 - math.pi * math.floor(half / (2 * math.pi) + 0.5)
            k, bend = 1 - half * half / 3, -half / 3
            if abs(half) > 1e-3:
                k = half / math.tan(half)
                bend = (k - k * k - half * half) / (2 * half)
            dz = values[s, columns[f, 7]] - values[s, columns[f, 3]] if dim > 3 else 0.0
            z = scale * dz - parameters[f, 3] if dim > 3 else 0.0
            for r in range(dim):
                first = dim + dim * r
                u, v = parameters[f, first], parameters[f, first + 1]
                w, by_z = parameters[f, first + 2] * to_read, parameters[f, first + 3] * (dim > 3)
                by_x, by_y = u * k - v * half, u * half + v * k
                errors[s, row + dim * f + r] = by_x * x + by_y * y + 2 * w * half + by_z * z
                if not slopes.shape[1]:
                    continue
                at = entry + (dim * f + r) * width
                by_turn = u * (bend * x + y / 2) + v * (bend * y - x / 2) + w
                along, across = scale * (by_x * cos - by_y * sin), scale * (by_x * sin + by_y * cos)
                slopes[s, at], slopes[s, at + 1] = -along, -across
                slopes[s, at + 2] = by_x * (y + step_y) - by_y * (x + step_x) - by_turn
                slopes[s, at + dim], slopes[s, at + dim + 1] = along, across
                slopes[s, at + dim + 2] = by_turn
                if dim > 3:
                    slopes[s, at + 3], slopes[s, at + 7] = -scale * by_z, scale * by_z
                if has_drift:
                    swing = by_y * (x + step_x / 2) - by_x * (y + step_y / 2) + by_turn
                    slopes[s, at + terms + RANGE_SCALE] = 0.0
                    slopes[s, at + terms + RANGE_OFFSET] = 0.0
                    slopes[s, at + terms + DRIFT] = seconds * swing
                    if has_scales:
                        slopes[s, at + terms + STEP_SCALE] = by_x * dx + by_y * dy + by_z * dz
                        slopes[s, at + terms + TURN_GAIN] = (
                            -parameters[f, 2] * swing - 2 * w * half * gain * to_read**2
                        )
                        slopes[s, at + terms + DRIFT_PER_METRE] = parameters[f, 0] * swing

"""Compiled errors and Jacobians of the commonest factors. Tests hold each equal to `errors`.

A kernel takes (m, p) parameters, the (m, width) columns of each factor's values, and (n, columns)
values. For each of the n rows it writes m * rows errors from `row` on and, unless `slopes` is
empty, m * rows * width slopes from `entry` on.
"""

import math
from collections.abc import Callable

import numpy as np

from nfisam_ros.core.compiled import kernel
from nfisam_ros.core.geometry import Array, Indices

# Columns of a range's parameters. Each candidate beacon then adds its weight and its height.
METRES, SIGMA, OUTLIERS, ANTENNA, CANDIDATES = 0, 1, 2, 3, 5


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
    """`AmbiguousRange`, and so `Range`."""
    width, count = columns.shape[1], (parameters.shape[1] - CANDIDATES) // 2
    calibrated = width > 3 + 2 * count
    for s in range(len(values)):
        turned, cos, sin = -1, 1.0, 0.0
        for f in range(len(parameters)):
            pose, gain = columns[f, 0], 1 / parameters[f, SIGMA]
            ahead, left = parameters[f, ANTENNA], parameters[f, ANTENNA + 1]
            if pose != turned and (ahead != 0 or left != 0):
                turned, cos, sin = (
                    pose,
                    math.cos(values[s, pose + 2]),
                    math.sin(values[s, pose + 2]),
                )
            lever_x, lever_y = cos * ahead - sin * left, sin * ahead + cos * left
            scale = values[s, columns[f, width - 3]] if calibrated else 1.0
            offset = values[s, columns[f, width - 2]] if calibrated else 0.0
            for c in range(count):
                beacon = columns[f, 3 + 2 * c]
                dx = values[s, beacon] - values[s, pose] - lever_x
                dy = values[s, beacon + 1] - values[s, pose + 1] - lever_y
                height = parameters[f, CANDIDATES + 2 * c + 1]
                distance = math.sqrt(dx * dx + dy * dy + height * height + 1e-18)
                at = f * count + c
                errors[s, row + at] = (scale * distance + offset - parameters[f, METRES]) * gain
                if not slopes.shape[1]:
                    continue
                at, along = entry + at * width, scale * gain / distance
                if count > 1:
                    slopes[s, at : at + width] = 0.0
                slopes[s, at], slopes[s, at + 1] = -along * dx, -along * dy
                slopes[s, at + 2] = along * (dx * lever_y - dy * lever_x)
                slopes[s, at + 3 + 2 * c], slopes[s, at + 4 + 2 * c] = along * dx, along * dy
                if calibrated:
                    at += width - 3
                    slopes[s, at], slopes[s, at + 1], slopes[s, at + 2] = distance * gain, gain, 0.0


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
            distance = math.sqrt(dx * dx + dy * dy + 1e-18)
            errors[s, row + f] = (distance - parameters[f, METRES]) * gain
            if slopes.shape[1]:
                at, along = entry + f * width, gain / distance
                for j in range(width):
                    slopes[s, at + j] = 0.0
                slopes[s, at], slopes[s, at + 1] = -along * dx, -along * dy
                slopes[s, at + split], slopes[s, at + split + 1] = along * dx, along * dy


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
    """`RelativePose`. Each of its three rows is a row of the whitening times the logarithm."""
    width = columns.shape[1]
    for s in range(len(values)):
        for f in range(len(parameters)):
            a, b, seconds = columns[f, 0], columns[f, 3], parameters[f, 12]
            drift = values[s, columns[f, 8]] * seconds if width > 6 else 0.0
            # The step that was measured and the mismatch, both in the frame of the step's end.
            turn = parameters[f, 2] - drift
            cos, sin = math.cos(turn + drift / 2), math.sin(turn + drift / 2)
            step_x = cos * parameters[f, 0] + sin * parameters[f, 1]
            step_y = cos * parameters[f, 1] - sin * parameters[f, 0]
            cos, sin = math.cos(values[s, a + 2] + turn), math.sin(values[s, a + 2] + turn)
            dx, dy = values[s, b] - values[s, a], values[s, b + 1] - values[s, a + 1]
            x, y = cos * dx + sin * dy - step_x, cos * dy - sin * dx - step_y
            half = values[s, b + 2] - values[s, a + 2] - turn
            half = half / 2 - math.pi * math.floor(half / (2 * math.pi) + 0.5)
            k, bend = 1 - half * half / 3, -half / 3
            if abs(half) > 1e-3:
                k = half / math.tan(half)
                bend = (k - k * k - half * half) / (2 * half)
            for r in range(3):
                u, v = parameters[f, 3 + 3 * r], parameters[f, 4 + 3 * r]
                w = parameters[f, 5 + 3 * r]
                by_x, by_y = u * k - v * half, u * half + v * k
                errors[s, row + 3 * f + r] = by_x * x + by_y * y + 2 * w * half
                if not slopes.shape[1]:
                    continue
                at = entry + (3 * f + r) * width
                by_turn = u * (bend * x + y / 2) + v * (bend * y - x / 2) + w
                along, across = by_x * cos - by_y * sin, by_x * sin + by_y * cos
                slopes[s, at], slopes[s, at + 1] = -along, -across
                slopes[s, at + 2] = by_x * (y + step_y) - by_y * (x + step_x) - by_turn
                slopes[s, at + 3], slopes[s, at + 4], slopes[s, at + 5] = along, across, by_turn
                if width > 6:
                    swing = by_y * (x + step_x / 2) - by_x * (y + step_y / 2) + by_turn
                    slopes[s, at + 6], slopes[s, at + 7] = 0.0, 0.0
                    slopes[s, at + 8] = seconds * swing

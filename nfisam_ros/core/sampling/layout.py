"""From a state to the values of the variables, and the derivatives of that map.

Each pose or point is a *node* with x, y and heading, placed in the frame of its parent. A Gaussian
node sits at its mean there and moves with the latents, so a turn swings all that follows it. A
block's node has coordinates of its own. Plain numbers follow the nodes in a row of values.

A SLANTED node is a beacon of unknown height. Its coordinates are its bearing, its slant distance
and the sine of its elevation, in which a sphere is flat and has the same area everywhere.

In space a node's z is one of the numbers, and counts from its parent's. A POLAR node that has a
coordinate for it is on a sphere: its radius is slanted, and that coordinate is its elevation.
"""

import math
from typing import NamedTuple

import numpy as np

from nfisam_ros.core.compiled import kernel
from nfisam_ros.core.gaussian.curved import arc
from nfisam_ros.core.geometry import Array, Indices

GAUSSIAN, POLAR, CARTESIAN, SLANTED = 0, 1, 2, 3
Node = int | np.integer


class Layout(NamedTuple):
    """Arrays for the kernels, parents first. A state is the latents, then each block's columns."""

    parents: Indices  # -1 is the map.
    kinds: Indices
    bases: Array  # (nodes, 5): the mean or centre in the parent's frame; its turn's cos and sin
    loads: Array  # (nodes, 3, latents): the twist that each latent adds at the mean
    columns: Indices  # (nodes, 3): in a state, a block's place, heading or sine, and z, or -1
    tips: Array  # (nodes, 2): the point of a block that its place refers to
    reaches: Array  # The sigma of a block's prior about its centre.
    vectors: Array  # (values, 1 + latents): the mean and loads of each plain number
    owns: Indices  # For each plain number, the standard normal coordinate that it has, or -1.
    sigmas: Array  # Of the priors of those numbers, and of the squared heights.
    squares: Indices  # For each node, the number that is its squared height, or -1.
    tilt: Array  # The slope of the blocks' prior energy by the latents.
    heights: Indices  # For each node, the column of its z in the values, or -1.
    z_bounds: Array  # (nodes, 3): the bounds on a block's z, and their sigma


@kernel
def place(layout: Layout, states: Array, values: Array, steps: Array) -> Array:
    """Fill in the (n, width) values, and return the energy of the latents' and blocks' priors.

    Unless `steps` is empty, it gets each node's (x, y) slopes by its three local coordinates.
    """
    loads, bases, nodes = layout.loads, layout.bases, len(layout.parents)
    k, turns = loads.shape[2], np.empty((nodes, 2))
    energies = _place_numbers(layout, states, values)
    twists = np.zeros((len(states), 3 * nodes))
    if k:
        np.dot(np.ascontiguousarray(states[:, :k]), loads.reshape(3 * nodes, k).T, twists)
    for s in range(len(states)):
        for i in range(nodes):
            x = y = heading = sin = 0.0
            cos, p = 1.0, layout.parents[i]
            if p >= 0:
                x, y, heading = values[s, 3 * p], values[s, 3 * p + 1], values[s, 3 * p + 2]
                cos, sin = turns[p, 0], turns[p, 1]
            x += cos * bases[i, 0] - sin * bases[i, 1]
            y += sin * bases[i, 0] + cos * bases[i, 1]
            if layout.kinds[i] == GAUSSIAN:
                u, v, turn = twists[s, 3 * i], twists[s, 3 * i + 1], twists[s, 3 * i + 2]
                cos, sin = (
                    cos * bases[i, 3] - sin * bases[i, 4],
                    sin * bases[i, 3] + cos * bases[i, 4],
                )
                ax, ay = arc(cos, sin, turn)
                bx, by = -ay, ax
                dx, dy = ax * u + bx * v, ay * u + by * v
                cx, cy = -dy / 2, dx / 2
                heading, cos, sin = heading + bases[i, 2] + turn, cos - turn * ay, sin + turn * ax
            elif layout.kinds[i] == SLANTED:
                u, v = states[s, layout.columns[i, 0]], states[s, layout.columns[i, 0] + 1]
                sine, number = states[s, layout.columns[i, 1]], layout.squares[i]
                level = math.sqrt(max(1 - sine * sine, 1e-12))
                bx, by = level * math.cos(heading + u), level * math.sin(heading + u)
                dx, dy, ax, ay = v * bx, v * by, -v * by, v * bx
                cx, cy = -sine * dx / level**2, -sine * dy / level**2
                values[s, 3 * nodes + number] = square = (v * sine) ** 2
                energies[s] += -2 * math.log(v) if v > 0 and 0 < sine < 1 else np.inf
                energies[s] += (square / layout.sigmas[number]) ** 2 / 2
                energies[s] += (v / layout.reaches[i]) ** 2 / 2
            else:
                u, v = states[s, layout.columns[i, 0]], states[s, layout.columns[i, 0] + 1]
                if layout.kinds[i] == POLAR:
                    rise = layout.columns[i, 2]
                    level = math.cos(states[s, rise]) if rise >= 0 else 1.0
                    bx, by = level * math.cos(heading + u), level * math.sin(heading + u)
                    dx, dy, ax, ay = v * bx, v * by, -v * by, v * bx
                    energies[s] += -math.log(v) if v > 0 else np.inf
                else:
                    ax, ay, bx, by = cos, sin, -sin, cos
                    dx, dy = cos * u - sin * v, sin * u + cos * v
                energies[s] += (dx * dx + dy * dy) / (2 * layout.reaches[i] ** 2)
                if layout.columns[i, 1] >= 0:
                    heading += states[s, layout.columns[i, 1]]
                    cos, sin = math.cos(heading), math.sin(heading)
                cx = sin * layout.tips[i, 0] + cos * layout.tips[i, 1]
                cy = sin * layout.tips[i, 1] - cos * layout.tips[i, 0]
                dx, dy = dx + cy, dy - cx
            values[s, 3 * i], values[s, 3 * i + 1], values[s, 3 * i + 2] = x + dx, y + dy, heading
            turns[i, 0], turns[i, 1] = cos, sin
            if len(steps):
                steps[s, i, 0], steps[s, i, 1], steps[s, i, 2] = ax, ay, bx
                steps[s, i, 3], steps[s, i, 4], steps[s, i, 5] = by, cx, cy
    _place_heights(layout, states, values, energies)
    return energies


@kernel
def _place_heights(layout: Layout, states: Array, values: Array, energies: Array) -> None:
    """Finish each node's z, and add what that costs."""
    for i in np.flatnonzero(layout.heights >= 0):
        z, p, rise = layout.heights[i], layout.parents[i], layout.columns[i, 2]
        for s in range(len(states)):
            up = states[s, rise] if rise >= 0 else 0.0
            if rise >= 0 and layout.kinds[i] == POLAR:
                v, level = states[s, layout.columns[i, 0] + 1], math.cos(up)
                up = v * math.sin(up)
                energies[s] += -math.log(v * level) if min(v, level) > 0 else np.inf
            values[s, z] += up + (values[s, layout.heights[p]] if p >= 0 else 0.0)
            beyond = _beyond(layout.z_bounds, i, values[s, z])
            energies[s] += ((up / layout.reaches[i]) ** 2 + beyond**2) / 2 if rise >= 0 else 0.0


@kernel
def _beyond(z_bounds: Array, node: Node, z: float) -> float:
    """By how many of their sigmas a node lies beyond its bounds on z."""
    return float((z - min(max(z, z_bounds[node, 0]), z_bounds[node, 1])) / z_bounds[node, 2])


@kernel
def _rise_slopes(
    layout: Layout, node: Node, state: Array, steps: Array
) -> tuple[float, float, float, float]:
    """The slopes of a block's x, y and z by its rise coordinate, and that of z by its radius."""
    if layout.kinds[node] != POLAR:
        return 0.0, 0.0, 1.0, 0.0
    v, elevation = state[layout.columns[node, 0] + 1], state[layout.columns[node, 2]]
    inwards = -v * math.tan(elevation)
    by_x, by_y = inwards * steps[node, 2], inwards * steps[node, 3]
    return by_x, by_y, v * math.cos(elevation), math.sin(elevation)


@kernel
def _place_numbers(layout: Layout, states: Array, values: Array) -> Array:
    """Fill in the plain numbers, and return the energy of all standard normal coordinates."""
    k, first, energies = layout.loads.shape[2], 3 * len(layout.parents), np.zeros(len(states))
    for s in range(len(states)):
        for j in range(k):
            energies[s] += states[s, j] * (states[s, j] / 2 + layout.tilt[j])
        for i in range(len(layout.vectors)):
            value = layout.vectors[i, 0]
            for j in range(k):
                value += layout.vectors[i, 1 + j] * states[s, j]
            if layout.owns[i] >= 0:
                value += layout.sigmas[i] * states[s, layout.owns[i]]
                energies[s] += states[s, layout.owns[i]] ** 2 / 2
            values[s, first + i] = value
    return energies


@kernel
def pull_back(layout: Layout, states: Array, values: Array, steps: Array, forces: Array) -> Array:
    """The gradient by the state, priors included, from one by the values, which it uses up."""
    loads, nodes = layout.loads, len(layout.parents)
    k, gradients = loads.shape[2], np.zeros(states.shape)
    twists = np.zeros((len(states), 3 * nodes))
    for s in range(len(states)):
        for j in range(k):
            gradients[s, j] = states[s, j] + layout.tilt[j]
        for i in range(nodes - 1, -1, -1):
            fx, fy, torque = forces[s, 3 * i], forces[s, 3 * i + 1], forces[s, 3 * i + 2]
            a, b = fx * steps[s, i, 0] + fy * steps[s, i, 1], fx * steps[s, i, 2]
            b, c = b + fy * steps[s, i, 3], fx * steps[s, i, 4] + fy * steps[s, i, 5] + torque
            if layout.kinds[i] == GAUSSIAN:
                twists[s, 3 * i], twists[s, 3 * i + 1], twists[s, 3 * i + 2] = a, b, c
            elif layout.kinds[i] == SLANTED:
                at, up, number = layout.columns[i, 0], layout.columns[i, 1], layout.squares[i]
                v, sine, at_square = states[s, at + 1], states[s, up], 3 * nodes + number
                force = forces[s, at_square] + values[s, at_square] / layout.sigmas[number] ** 2
                gradients[s, at], gradients[s, up] = a, c - torque + 2 * force * v * v * sine
                b += 2 * force * v * sine * sine
                gradients[s, at + 1] = b + v / layout.reaches[i] ** 2 - 2 / v
            else:
                at, precision = layout.columns[i, 0], 1 / layout.reaches[i] ** 2
                u, v = states[s, at], states[s, at + 1]
                polar = layout.kinds[i] == POLAR
                gradients[s, at] = a + (0.0 if polar else precision * u)
                gradients[s, at + 1] = b + precision * v - (1 / v if polar else 0.0)
                if layout.columns[i, 1] >= 0:
                    gradients[s, layout.columns[i, 1]] = c
            p = 3 * layout.parents[i]
            if p >= 0:
                dx, dy = values[s, 3 * i] - values[s, p], values[s, 3 * i + 1] - values[s, p + 1]
                forces[s, p] += fx
                forces[s, p + 1] += fy
                forces[s, p + 2] += torque + dx * fy - dy * fx
    _pull_heights(layout, states, values, steps, forces, gradients)
    _pull_numbers(layout, states, forces, gradients)
    if k:
        gradients[:, :k] += twists @ loads.reshape(3 * nodes, k)
    return gradients


@kernel
def _pull_heights(
    layout: Layout, states: Array, values: Array, steps: Array, forces: Array, gradients: Array
) -> None:
    for i in np.flatnonzero(layout.heights >= 0)[::-1]:
        z, p = layout.heights[i], layout.parents[i]
        at, rise = layout.columns[i, 0], layout.columns[i, 2]
        for s in range(len(states)):
            if rise >= 0:
                forces[s, z] += _beyond(layout.z_bounds, i, values[s, z]) / layout.z_bounds[i, 2]
                by_x, by_y, by_z, outwards = _rise_slopes(layout, i, states[s], steps[s])
                level = forces[s, 3 * i] * by_x + forces[s, 3 * i + 1] * by_y
                gradients[s, rise] = level + forces[s, z] * by_z
                gradients[s, at + 1] += forces[s, z] * outwards
                if layout.kinds[i] == POLAR:
                    gradients[s, at + 1] -= 1 / states[s, at + 1]
                    gradients[s, rise] += math.tan(states[s, rise])
                else:
                    gradients[s, rise] += states[s, rise] / layout.reaches[i] ** 2
            if p >= 0:
                forces[s, layout.heights[p]] += forces[s, z]


@kernel
def _pull_numbers(layout: Layout, states: Array, forces: Array, gradients: Array) -> None:
    k, first = layout.loads.shape[2], 3 * len(layout.parents)
    for s in range(len(states)):
        for i in range(len(layout.vectors)):
            for j in range(k):
                gradients[s, j] += layout.vectors[i, 1 + j] * forces[s, first + i]
            own = layout.owns[i]
            if own >= 0:
                gradients[s, own] = states[s, own] + layout.sigmas[i] * forces[s, first + i]


@kernel
def value_slopes(layout: Layout, state: Array, values: Array, steps: Array, slopes: Array) -> None:
    """Fill in the (width, size) Jacobian of one state's values."""
    loads, nodes = layout.loads, len(layout.parents)
    k, size = loads.shape[2], slopes.shape[1]
    for i in range(len(layout.vectors)):
        for j in range(size):
            slopes[3 * nodes + i, j] = layout.vectors[i, 1 + j] if j < k else 0.0
        if layout.owns[i] >= 0:
            slopes[3 * nodes + i, layout.owns[i]] = layout.sigmas[i]
    for i in range(nodes):
        x, p = 3 * i, 3 * layout.parents[i]
        if p >= 0:
            dx, dy = values[x] - values[p], values[x + 1] - values[p + 1]
            for j in range(size):
                turn = slopes[p + 2, j]
                slopes[x, j] = slopes[p, j] - dy * turn
                slopes[x + 1, j], slopes[x + 2, j] = slopes[p + 1, j] + dx * turn, turn
        else:
            slopes[x : x + 3] = 0.0
        ax, ay, bx, by = steps[i, 0], steps[i, 1], steps[i, 2], steps[i, 3]
        cx, cy = steps[i, 4], steps[i, 5]
        if layout.kinds[i] == GAUSSIAN:
            for j in range(k):
                u, v, turn = loads[i, 0, j], loads[i, 1, j], loads[i, 2, j]
                slopes[x, j] += ax * u + bx * v + cx * turn
                slopes[x + 1, j] += ay * u + by * v + cy * turn
                slopes[x + 2, j] += turn
        else:
            at, heading = layout.columns[i, 0], layout.columns[i, 1]
            slopes[x, at], slopes[x + 1, at] = ax, ay
            slopes[x, at + 1], slopes[x + 1, at + 1] = bx, by
            if layout.kinds[i] == SLANTED:
                v, sine, square = state[at + 1], state[heading], 3 * nodes + layout.squares[i]
                slopes[x, heading], slopes[x + 1, heading] = cx, cy
                slopes[square, at + 1], slopes[square, heading] = 2 * v * sine**2, 2 * v**2 * sine
            elif heading >= 0:
                slopes[x, heading], slopes[x + 1, heading], slopes[x + 2, heading] = cx, cy, 1.0
            rise = layout.columns[i, 2]
            if rise >= 0:
                slopes[x, rise], slopes[x + 1, rise] = _rise_slopes(layout, i, state, steps)[:2]
    _height_slopes(layout, state, steps, slopes)


@kernel
def _height_slopes(layout: Layout, state: Array, steps: Array, slopes: Array) -> None:
    for i in np.flatnonzero(layout.heights >= 0):
        z, p, rise = layout.heights[i], layout.parents[i], layout.columns[i, 2]
        if p >= 0:
            for j in range(slopes.shape[1]):
                slopes[z, j] += slopes[layout.heights[p], j]
        if rise >= 0:
            slopes[z, rise], outwards = _rise_slopes(layout, i, state, steps)[2:]
            slopes[z, layout.columns[i, 0] + 1] = outwards


@kernel
def add_priors(
    layout: Layout, state: Array, values: Array, slopes: Array, gradient: Array, hessian: Array
) -> None:
    """Add the slope and the curvature of the energy that `place` returns, given `value_slopes`."""
    for j in range(layout.loads.shape[2]):
        gradient[j] += state[j] + layout.tilt[j]
        hessian[j, j] += 1.0
    for j in layout.owns:
        if j >= 0:
            gradient[j] += state[j]
            hessian[j, j] += 1.0
    for i in range(len(layout.parents)):
        if layout.kinds[i] != GAUSSIAN:
            at, precision = layout.columns[i, 0], 1 / layout.reaches[i] ** 2
            gradient[at + 1] += precision * state[at + 1]
            hessian[at + 1, at + 1] += precision
            if layout.kinds[i] == SLANTED:
                up, v = layout.columns[i, 1], state[at + 1]
                error = (v * state[up]) ** 2 / layout.sigmas[layout.squares[i]]
                by_slant, by_sine = 2 * error / v, 2 * error / state[up]
                gradient[at + 1] += error * by_slant - 2 / v
                gradient[up] += error * by_sine
                hessian[at + 1, at + 1] += by_slant**2 + 2 / v**2
                hessian[up, up] += by_sine**2
                hessian[at + 1, up] += by_slant * by_sine
                hessian[up, at + 1] += by_slant * by_sine
            elif layout.kinds[i] == POLAR:
                gradient[at + 1] -= 1 / state[at + 1]
                hessian[at + 1, at + 1] += 1 / state[at + 1] ** 2
            else:
                gradient[at] += precision * state[at]
                hessian[at, at] += precision
    _add_height_priors(layout, state, values, slopes, gradient, hessian)


@kernel
def _add_height_priors(
    layout: Layout, state: Array, values: Array, slopes: Array, gradient: Array, hessian: Array
) -> None:
    for i in np.flatnonzero(layout.columns[:, 2] >= 0):
        z, radius, rise = layout.heights[i], layout.columns[i, 0] + 1, layout.columns[i, 2]
        if layout.kinds[i] == POLAR:
            gradient[radius] -= 1 / state[radius]
            hessian[radius, radius] += 1 / state[radius] ** 2
            gradient[rise] += math.tan(state[rise])
            hessian[rise, rise] += 1 / math.cos(state[rise]) ** 2
        else:
            gradient[rise] += state[rise] / layout.reaches[i] ** 2
            hessian[rise, rise] += 1 / layout.reaches[i] ** 2
        beyond, sigma = _beyond(layout.z_bounds, i, values[z]), layout.z_bounds[i, 2]
        for j in range(len(state) if beyond else 0):
            gradient[j] += beyond * slopes[z, j] / sigma
            for m in range(len(state)):
                hessian[j, m] += slopes[z, j] * slopes[z, m] / sigma**2

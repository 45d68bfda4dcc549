"""The search of a body's whole ring, with the trajectory's uncertainty integrated out.

The circle of bearings is cut into cells. Each has a Gaussian prior on the bearing, and together
these add up to the uniform one. Gauss-Newton finds the peak in each cell and Laplace's method its
mass, so the posterior becomes a sum of Gaussians that follows rings, arcs and mirror images.
"""

import math
from typing import NamedTuple

import numpy as np

from nfisam_ros.core.ambiguous.cholesky import cholesky, solve_lower, solve_upper
from nfisam_ros.core.ambiguous.energy import (
    layout,
    noise_terms,
    place_sites,
    place_targets,
    site_slopes,
)
from nfisam_ros.core.ambiguous.scene import Scene
from nfisam_ros.core.compiled import kernel
from nfisam_ros.core.geometry import Array, Indices

_BEARINGS, _SPINNING_BEARINGS = 96, 36
_OVERLAP = 0.6  # A cell's sigma over its spacing. The cells' sum ripples by 0.2%.
_ROUNDS = 12
_FADING_ROUNDS = 12
_HOPELESS = 40.0  # A cell that stays this many nats behind the best is not refined further.


class Cells(NamedTuple):
    """A sum of Gaussians over (latents, bearing, radius, spin)."""

    weights: Array
    means: Array
    roots: Array  # Lower Cholesky factors of the precisions.


def search(scene: Scene, body: int = 0, floor: float = 1e-9) -> Cells:
    """The posterior of one body given its own plain ranges, without cells lighter than `floor`."""
    part = alone(scene, body)
    count = _SPINNING_BEARINGS if part.spins[0] else _BEARINGS
    angles = (np.arange(count) + 0.5) * 2 * np.pi / count - np.pi
    spins = angles if part.spins[0] else np.zeros(1)
    centres = np.stack(np.meshgrid(angles, spins), -1).reshape(-1, 2)
    log_masses, means, roots = _search(part, centres, _OVERLAP * 2 * np.pi / count)
    weights = np.exp(log_masses - log_masses.max())
    weights /= weights.sum()
    kept = weights > floor
    return Cells(weights[kept], means[kept], roots[kept])


def alone(scene: Scene, body: int) -> Scene:
    """The scene of one body and its plain ranges, with the same latents."""
    targets = np.flatnonzero(scene.owner[:, 0] == body)
    own = np.flatnonzero(np.isin(scene.target[: scene.plain], targets))
    anchor = scene.anchors[body]
    sites = own if anchor in own else np.array([anchor])
    return Scene(
        scene.sites[sites],
        scene.loads[sites],
        scene.calibration,
        scene.readings[own],
        len(own),
        np.arange(len(own) + 1),
        scene.target[own] - targets[0],
        scene.candidates[own],
        np.tile(np.array([0, -1], np.int64), (len(targets), 1)),
        scene.points[targets],
        np.flatnonzero(sites == anchor),
        scene.priors[body : body + 1].copy(),
        scene.spins[body : body + 1].copy(),
    )


def peak(scene: Scene, start: Array) -> tuple[Array, Array, Array]:
    """The peak near a state of a one-body scene: its state, precision root and range errors."""
    state, root = start.copy(), np.zeros((len(start), len(start)))
    errors, centre = np.zeros(scene.plain), np.array([start[-3], start[-1]])
    _climb(scene, state, centre, 1.0, np.zeros(scene.plain), np.inf, root, errors)
    return state, root, errors


@kernel
def range_errors(scene: Scene, places: Array, errors: Array) -> None:
    """Fill in the whitened error of each plain range."""
    for i in range(scene.plain):
        at = len(scene.sites) + scene.target[i]
        dx, dy = places[at, 0] - places[i, 0], places[at, 1] - places[i, 1]
        distance = math.sqrt(dx * dx + dy * dy + scene.candidates[i, 1] ** 2)
        predicted = places[-1, 0] * distance + places[-1, 1]
        errors[i] = (predicted - scene.readings[i, 0]) / scene.readings[i, 1]


@kernel
def _search(scene: Scene, centres: Array, width: float) -> tuple[Array, Array, Array]:
    size, n = scene.loads.shape[2] + 3, scene.plain
    means, roots = np.zeros((len(centres), size)), np.zeros((len(centres), size, size))
    doubt, errors = np.zeros(n), np.zeros(n)
    for i in range(n):
        for k in range(size - 3):
            for axis in range(2):
                doubt[i] += (scene.loads[i, axis, k] - scene.loads[scene.anchors[0], axis, k]) ** 2
        apart = 0.0
        for axis in range(2):
            apart += (scene.sites[i, axis] - scene.sites[scene.anchors[0], axis]) ** 2
            apart += scene.points[scene.target[i], axis] ** 2
        doubt[i] = (doubt[i] + apart * width**2) / scene.readings[i, 1] ** 2
    misfit = np.empty(len(centres))
    for c in range(len(centres)):
        means[c, -3], means[c, -1] = centres[c, 0], centres[c, 1]
        misfit[c] = _start_radius(scene, means[c], doubt, errors)
    log_masses, best = np.empty(len(centres)), np.inf
    for c in _best_first(misfit):
        cost = _climb(scene, means[c], centres[c], width, doubt, best + _HOPELESS, roots[c], errors)
        best = min(best, cost)
        log_masses[c] = math.log(means[c, -2]) - cost
        for j in range(size):
            log_masses[c] -= math.log(roots[c, j, j])
    return log_masses, means, roots


@kernel
def _best_first(misfit: Array) -> Indices:
    order = np.arange(len(misfit))
    best = np.argmin(misfit)
    order[0], order[best] = best, 0
    return order


@kernel
def _start_radius(scene: Scene, state: Array, doubt: Array, errors: Array) -> float:
    """Try where the bearing's ray meets some of the ranges' circles, and keep the best radius."""
    places, anchor = layout(scene), scene.anchors[0]
    place_sites(scene, state, places)
    best, chosen = np.inf, 1 / max(scene.priors[0, 1, 0], 1e-6)
    stride = max(1, scene.plain // 4) | 1
    for i in range(scene.plain):
        if i != anchor and (i % stride or scene.target[i]):
            continue
        slant = (scene.readings[i, 0] - places[-1, 1]) / places[-1, 0]
        dx, dy = places[i, 0] - places[anchor, 0], places[i, 1] - places[anchor, 1]
        along = dx * math.cos(state[-3]) + dy * math.sin(state[-3])
        square = slant**2 - scene.candidates[i, 1] ** 2 - dx * dx - dy * dy + along * along
        state[-2] = max(along + math.sqrt(max(square, 0.0)), scene.readings[i, 1])
        misfit = 2 * min(place_targets(scene, state, places), 4.5)
        range_errors(scene, places, errors)
        for j in range(scene.plain):
            misfit += min(errors[j] ** 2 / (1 + doubt[j]), 9.0)
        if misfit < best:
            best, chosen = misfit, state[-2]
    state[-2] = chosen
    return best


@kernel
def _climb(
    scene: Scene,
    state: Array,
    centre: Array,
    width: float,
    doubt: Array,
    give_up: float,
    root: Array,
    errors: Array,
) -> float:
    """Reweighted Gauss-Newton, in place. Returns the energy at the peak.

    If ranges may be outliers, each starts out as wide as the `doubt` in its prediction and
    narrows slowly. Otherwise a cell could settle on the wrong ones, and hide a mode.
    """
    size = len(state)
    places, step = layout(scene), np.empty(size)
    rows = np.empty((size + 1, scene.plain + 2))
    robust = scene.plain > 0 and scene.readings[0, 2] > 0
    cost, fading, widest, sharp = np.inf, 1.0 if robust else 0.0, 0.0, 0
    for i in range(scene.plain):
        widest = max(widest, doubt[i])
    for turn in range(_ROUNDS + _FADING_ROUNDS):
        place_sites(scene, state, places)
        cost = place_targets(scene, state, places)
        range_errors(scene, places, errors)
        cost += _jacobian(scene, state, places, errors, doubt, fading, rows)
        for a in range(size):
            for b in range(a + 1):
                total = 0.0
                for i in range(rows.shape[1]):
                    total += rows[a, i] * rows[b, i]
                root[a, b] = total
            total = 0.0
            for i in range(rows.shape[1]):
                total += rows[a, i] * rows[size, i]
            mean = centre[0] if a == size - 3 else centre[1] if a == size - 1 else 0.0
            precision = 1.0 if a < size - 3 else 0.0 if a == size - 2 else 1 / width**2
            cost += precision * (state[a] - mean) ** 2 / 2
            root[a, a] += precision
            step[a] = -total - precision * (state[a] - mean)
        # The factor r of a polar density bends like this, and bounds a radius that no range does.
        root[size - 2, size - 2] += 0.25 / state[size - 2] ** 2
        cholesky(root)
        gain = solve_lower(root, step) / 2
        sharp += fading == 0
        if (sharp and gain < 0.01) or (turn > 1 and cost - 2 * gain > give_up):
            return cost - gain
        if sharp == _ROUNDS:
            break
        solve_upper(root, step)
        step[size - 2] = max(step[size - 2], -0.7 * state[size - 2])
        for a in range(size):
            state[a] += step[a] * (1.0 if sharp <= _ROUNDS // 2 else 0.5)
        fading = fading / 4 if fading * widest > 1 and turn < _FADING_ROUNDS - 1 else 0.0
    return cost


@kernel
def _jacobian(
    scene: Scene,
    state: Array,
    places: Array,
    errors: Array,
    doubt: Array,
    fading: float,
    rows: Array,
) -> float:
    """Fill the columns of `rows` with each weighted range's (slopes, error), then the prior's.

    Returns the ranges' energy.
    """
    loads, anchor, base = scene.loads, scene.anchors[0], len(scene.sites)
    latents, n = loads.shape[2], scene.plain
    rx, ry = places[base, 0] - places[anchor, 0], places[base, 1] - places[anchor, 1]
    total = 0.0
    for i in range(n + 2):
        site, at, distance, gain = anchor, base, 0.0, 0.0
        if i < n:
            site, at, outliers, weight = i, base + scene.target[i], scene.readings[i, 2], 1.0
            if outliers > 0:
                widened = 1 + fading * doubt[i]
                density, weight = noise_terms(errors[i] / math.sqrt(widened), outliers, 0.0)
                total, weight = total - math.log(density), weight / widened
            else:
                total += errors[i] ** 2 / 2
            ux, uy = places[at, 0] - places[i, 0], places[at, 1] - places[i, 1]
            distance = math.sqrt(ux * ux + uy * uy + scene.candidates[i, 1] ** 2 + 1e-18)
            gain = math.sqrt(weight) / scene.readings[i, 1]
            ux, uy = ux * gain * places[-1, 0] / distance, uy * gain * places[-1, 0] / distance
            rows[-1, i] = math.sqrt(weight) * errors[i]
        else:
            ux, uy = scene.priors[0, 1 + i - n, 0], scene.priors[0, 1 + i - n, 1]
            rows[-1, i] = ux * (places[base, 0] - scene.priors[0, 0, 0])
            rows[-1, i] += uy * (places[base, 1] - scene.priors[0, 0, 1])
        swing = rx * uy - ry * ux
        spin = (places[at, 0] - places[base, 0]) * uy - (places[at, 1] - places[base, 1]) * ux
        rows[latents, i], rows[latents + 2, i] = swing, spin
        rows[latents + 1, i] = (rx * ux + ry * uy) / state[latents + 1]
        x, y = (
            places[anchor, 0] - scene.sites[anchor, 0],
            places[anchor, 1] - scene.sites[anchor, 1],
        )
        ax, ay, at_anchor = site_slopes(ux, uy, x, y, places[anchor, 2])
        x, y = places[site, 0] - scene.sites[site, 0], places[site, 1] - scene.sites[site, 1]
        sx, sy, at_site = site_slopes(ux, uy, x, y, places[site, 2]) if i < n else (0.0, 0.0, 0.0)
        at_anchor += swing + spin
        for k in range(latents):
            rows[k, i] = (
                (
                    ax * loads[anchor, 0, k]
                    + ay * loads[anchor, 1, k]
                    + at_anchor * loads[anchor, 2, k]
                )
                - (sx * loads[site, 0, k] + sy * loads[site, 1, k] + at_site * loads[site, 2, k])
                + gain * (distance * scene.calibration[0, 1 + k] + scene.calibration[1, 1 + k])
            )
    return total

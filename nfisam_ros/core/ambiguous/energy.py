"""The negative log posterior of a scene's state, and its gradient."""

import math

import numpy as np

from nfisam_ros.core.affine.curved import arc
from nfisam_ros.core.ambiguous.scene import Scene
from nfisam_ros.core.compiled import kernel
from nfisam_ros.core.factors.noise import _GAUSSIAN_PEAK as GAUSSIAN_PEAK
from nfisam_ros.core.factors.noise import _TAIL_PEAK as TAIL_PEAK
from nfisam_ros.core.factors.noise import LONG_TAIL, SHORT_TAIL
from nfisam_ros.core.geometry import Array, Indices


@kernel
def noise_terms(error: float, outliers: float, shift: float) -> tuple[float, float]:
    """The density, times exp(shift), of predicting `error` sigmas too much, and its weight.

    The scalar form of `ranges.noise_terms`.
    """
    exponent = shift - error * error / 2
    inlier = (1 - outliers) * GAUSSIAN_PEAK * math.exp(exponent) if exponent > -40 else 0.0
    if outliers == 0:
        return inlier, 1.0
    tail = LONG_TAIL if error < 0 else SHORT_TAIL
    spread = tail * tail + error * error
    outlier = outliers * TAIL_PEAK * tail * tail / spread
    return inlier + outlier, (inlier + 2 * outlier / spread) / (inlier + outlier)


@kernel
def layout(scene: Scene) -> Array:
    """Room for a state's (x, y, turn) of each site, then of each target, then the calibration."""
    return np.zeros((len(scene.sites) + len(scene.points) + 1, 3))


@kernel
def place_sites(scene: Scene, state: Array, places: Array) -> None:
    """Fill in the sites and the calibration from the latents."""
    loads, sites, calibration = scene.loads, scene.sites, scene.calibration
    for i in range(len(sites)):
        x = y = turn = 0.0
        for k in range(loads.shape[2]):
            x += loads[i, 0, k] * state[k]
            y += loads[i, 1, k] * state[k]
            turn += loads[i, 2, k] * state[k]
        x, y = arc(x, y, turn)
        places[i, 0], places[i, 1], places[i, 2] = sites[i, 0] + x, sites[i, 1] + y, turn
    for j in range(2):
        places[-1, j] = calibration[j, 0]
        for k in range(loads.shape[2]):
            places[-1, j] += calibration[j, 1 + k] * state[k]


@kernel
def place_targets(scene: Scene, state: Array, places: Array) -> float:
    """Fill in the targets. Returns the bodies' prior energy, as a density in the plane."""
    owner, points, priors = scene.owner, scene.points, scene.priors
    total, previous = 0.0, -1
    x = y = cos = sin = 0.0
    for t in range(len(owner)):
        body, at = owner[t, 0], len(scene.sites) + t
        if body < 0:
            places[at, 0], places[at, 1] = places[owner[t, 1], 0], places[owner[t, 1], 1]
            continue
        if body != previous:
            previous, anchor, own = body, scene.anchors[body], scene.loads.shape[2] + 3 * body
            bearing = state[own] + places[anchor, 2]
            x = places[anchor, 0] + state[own + 1] * math.cos(bearing)
            y = places[anchor, 1] + state[own + 1] * math.sin(bearing)
            if scene.spins[body]:
                spin = state[own + 2] + places[anchor, 2]
                cos, sin = math.cos(spin), math.sin(spin)
            dx, dy = x - priors[body, 0, 0], y - priors[body, 0, 1]
            for j in (1, 2):
                total += (priors[body, j, 0] * dx + priors[body, j, 1] * dy) ** 2 / 2
        places[at, 0] = x + cos * points[t, 0] - sin * points[t, 1]
        places[at, 1] = y + sin * points[t, 0] + cos * points[t, 1]
    return total


@kernel
def range_energy(scene: Scene, places: Array, which: Indices, heat: float, force: Array) -> float:
    """The energy of some ranges, the loose ones times `heat`.

    Unless `force` is empty, their gradient with respect to `places` is added to it.
    """
    first, target, candidates, readings = (
        scene.first,
        scene.target,
        scene.candidates,
        scene.readings,
    )
    scale, offset, base = places[-1, 0], places[-1, 1], len(scene.sites)
    work = np.empty((len(scene.points), 3))
    total = 0.0
    for i in which:
        sigma, outliers = readings[i, 1], readings[i, 2]
        count, least = first[i + 1] - first[i], np.inf
        for j in range(count):
            at = base + target[first[i] + j]
            dx, dy = places[at, 0] - places[i, 0], places[at, 1] - places[i, 1]
            distance = math.sqrt(dx * dx + dy * dy + candidates[first[i] + j, 1] ** 2 + 1e-18)
            error = (scale * distance + offset - readings[i, 0]) / sigma
            work[j, 0], work[j, 1], work[j, 2] = distance, error, error
            least = min(least, error * error / 2)
        density, energy = 1.0, least
        if count > 1 or outliers > 0:
            density, shift = 1e-300, least if outliers == 0 else 0.0
            for j in range(count):
                term, weight = noise_terms(work[j, 1], outliers, shift)
                density += candidates[first[i] + j, 0] * term
                work[j, 2] *= candidates[first[i] + j, 0] * term * weight
            energy = shift - math.log(density)
        share = 1.0 if i < scene.plain else heat
        total += share * energy
        for j in range(count if len(force) else 0):
            at, slope = base + target[first[i] + j], share * work[j, 2] / (density * sigma)
            for axis in range(2):
                pull = slope * scale * (places[at, axis] - places[i, axis]) / work[j, 0]
                force[at, axis] += pull
                force[i, axis] -= pull
            force[-1, 0] += slope * work[j, 0]
            force[-1, 1] += slope
    return total


@kernel
def site_slopes(
    fx: float, fy: float, x: float, y: float, turn: float
) -> tuple[float, float, float]:
    """A gradient at a site that has moved by (x, y, turn), with respect to its three loads."""
    along, across = arc(fx, fy, -turn)
    return along, across, (x * fy - y * fx) / 2


@kernel
def chain_rule(scene: Scene, state: Array, places: Array, force: Array, gradient: Array) -> None:
    """Turn a gradient with respect to `places`, which it uses up, into one for the state."""
    loads, owner, base = scene.loads, scene.owner, len(scene.sites)
    latents = loads.shape[2]
    gradient[:] = 0.0
    pivot = previous = -1
    for t in range(len(owner)):
        body, fx, fy = owner[t, 0], force[base + t, 0], force[base + t, 1]
        site = owner[t, 1] if body < 0 else scene.anchors[body]
        force[site, 0] += fx
        force[site, 1] += fy
        if body >= 0:
            if body != previous:
                pivot, previous = base + t, body
            own = latents + 3 * body
            x, y = places[pivot, 0] - places[site, 0], places[pivot, 1] - places[site, 1]
            swing = x * fy - y * fx
            spin = (places[base + t, 0] - places[pivot, 0]) * fy
            spin -= (places[base + t, 1] - places[pivot, 1]) * fx
            gradient[own] += swing
            gradient[own + 1] += (x * fx + y * fy) / state[own + 1]
            gradient[own + 2] += spin
            force[site, 2] += swing + spin
    for i in range(base):
        x, y = places[i, 0] - scene.sites[i, 0], places[i, 1] - scene.sites[i, 1]
        fx, fy, turn = site_slopes(force[i, 0], force[i, 1], x, y, places[i, 2])
        turn += force[i, 2]
        for k in range(latents):
            gradient[k] += fx * loads[i, 0, k] + fy * loads[i, 1, k] + turn * loads[i, 2, k]
    for j in range(2):
        for k in range(latents):
            gradient[k] += force[-1, j] * scene.calibration[j, 1 + k]


@kernel
def energy(scene: Scene, state: Array, heat: float, places: Array, gradient: Array) -> float:
    """The whole energy in polar coordinates. Fills `places` and, unless it is empty, `gradient`.

    The gradient leaves out the bodies' priors and the factor r, which are gentle. Metropolis
    corrects for that.
    """
    latents = scene.loads.shape[2]
    place_sites(scene, state, places)
    total = place_targets(scene, state, places)
    force = np.zeros((len(places) if len(gradient) else 0, 3))
    total += range_energy(scene, places, np.arange(len(scene.readings)), heat, force)
    if len(gradient):
        chain_rule(scene, state, places, force, gradient)
    for k in range(latents):
        total += state[k] ** 2 / 2
        if len(gradient):
            gradient[k] += state[k]
    for body in range(len(scene.anchors)):
        radius = state[latents + 3 * body + 1]
        total -= math.log(radius) if radius > 0 else -np.inf
    return total


@kernel
def energies(scene: Scene, states: Array, heat: float) -> Array:
    """`energy` for each row."""
    places, none = layout(scene), np.zeros(0)
    out = np.empty(len(states))
    for i in range(len(states)):
        out[i] = energy(scene, states[i], heat, places, none)
    return out

"""Metropolis moves that leave a scene's posterior unchanged."""

import math

import numpy as np

from nfisam_ros.core.ambiguous.energy import (
    energy,
    layout,
    place_sites,
    place_targets,
    range_energy,
)
from nfisam_ros.core.ambiguous.scene import Scene
from nfisam_ros.core.compiled import kernel
from nfisam_ros.core.geometry import Array, Indices

_JUMPS = 4  # For each body in a sweep.
_LEAPS = 6


class Mover:
    """Sweeps over many states: jumps of single bodies, then a Hamiltonian step of everything."""

    def __init__(self, scene: Scene, rng: np.random.Generator) -> None:
        self._scene, self._rng = scene, rng
        bodies = scene.owner[scene.target, 0]
        ranges = np.repeat(np.arange(len(scene.readings)), np.diff(scene.first))
        hits = [np.unique(ranges[bodies == body]) for body in range(len(scene.anchors))]
        self._hits = np.concatenate([np.zeros(0, np.int64), *hits])
        self._first_hit = np.cumsum([0, *map(len, hits)], dtype=np.int64)
        self._step = 0.4

    def sweep(self, states: Array, heat: float = 1.0, count: int = 1) -> None:
        """Move (n, size) states in place. Loose ranges count `heat` times their energy."""
        scene, rng = self._scene, self._rng
        scales = _scales(scene, states[:: max(1, len(states) // 64)].copy(), heat)
        for _ in range(count):
            luck = rng.random((len(states), len(scene.anchors), _JUMPS, 4))
            _jump(scene, states, heat, self._hits, self._first_hit, luck)
            momenta, luck = rng.standard_normal(states.shape), rng.random((len(states), 2))
            accepted = _glide(scene, states, heat, self._step * scales, momenta, luck)
            self._step *= math.exp(accepted - 0.75)


@kernel
def _scales(scene: Scene, states: Array, heat: float) -> Array:
    """The width of the posterior along each axis, from the typical slope there."""
    places, gradient = layout(scene), np.zeros(states.shape[1])
    squares = np.zeros(states.shape[1])
    for i in range(len(states)):
        energy(scene, states[i], heat, places, gradient)
        for k in range(len(gradient)):
            squares[k] += abs(gradient[k]) / len(states)
    latents = scene.loads.shape[2]
    for k in range(len(squares)):
        radius = k >= latents and (k - latents) % 3 == 1
        widest = states[0, k] / 2 if radius else 1.0
        squares[k] = 1 / max(1.25 * squares[k], 1 / max(widest, 1e-6))
    return squares


@kernel
def _glide(
    scene: Scene, states: Array, heat: float, steps: Array, momenta: Array, luck: Array
) -> float:
    """One Hamiltonian step of each state. Returns the share accepted."""
    size = states.shape[1]
    places, gradient, state = layout(scene), np.zeros(size), np.zeros(size)
    accepted = 0
    for i in range(len(states)):
        momentum, stride, change = momenta[i], 0.4 + 1.2 * luck[i, 0], 0.0
        for k in range(size):
            state[k] = states[i, k]
            change -= momentum[k] ** 2 / 2
        for leap in range(_LEAPS + 1):
            cost = energy(scene, state, heat, places, gradient)
            change += -cost if leap == 0 else cost if leap == _LEAPS else 0.0
            kick = stride / 2 if leap == 0 or leap == _LEAPS else stride
            for k in range(size):
                momentum[k] -= kick * steps[k] * gradient[k]
                state[k] += stride * steps[k] * momentum[k] if leap < _LEAPS else 0.0
        for k in range(size):
            change += momentum[k] ** 2 / 2
        if change < -math.log(luck[i, 1]):
            accepted += 1
            for k in range(size):
                states[i, k] = state[k]
    return accepted / len(states)


@kernel
def _jump(
    scene: Scene, states: Array, heat: float, hits: Indices, first_hit: Indices, luck: Array
) -> None:
    """Turn a body about a site, mirror it across the line through two, or swap two beacons."""
    places, none = layout(scene), np.zeros((0, 3))
    everything, trial = np.arange(len(scene.readings)), np.zeros(states.shape[1])
    bodies = len(scene.anchors)
    for i in range(len(states)):
        state = states[i]
        place_sites(scene, state, places)
        for body in range(bodies):
            which, cost = hits[first_hit[body] : first_hit[body + 1]], np.nan
            for jump in range(_JUMPS):
                dice = luck[i, body, jump]
                other = int(dice[0] * bodies)
                swaps = jump == _JUMPS - 1 and scene.plain < len(everything) and other != body
                site, second = which[int(dice[0] * len(which))], which[int(dice[1] * len(which))]
                if swaps:
                    which, cost = everything, np.nan
                if math.isnan(cost):
                    cost = place_targets(scene, state, places)
                    cost += range_energy(scene, places, which, heat, none)
                for k in range(len(state)):
                    trial[k] = state[k]
                x, y = _pivot(scene, state, places, body)
                if swaps:
                    other_x, other_y = _pivot(scene, state, places, other)
                    _put(scene, trial, places, other, x, y)
                    x, y = other_x, other_y
                else:
                    x, y = x - places[site, 0], y - places[site, 1]
                    turn = math.pi * (2 * dice[2] - 1) * (1.0 if jump == 0 else 0.02 ** dice[1])
                    if jump % 2 and not scene.spins[body] and site != second:
                        dx = places[second, 0] - places[site, 0]
                        dy = places[second, 1] - places[site, 1]
                        turn = 2 * (math.atan2(dy, dx) - math.atan2(y, x))
                    cos, sin = math.cos(turn), math.sin(turn)
                    x, y = places[site, 0] + cos * x - sin * y, places[site, 1] + sin * x + cos * y
                    trial[scene.loads.shape[2] + 3 * body + 2] += turn
                _put(scene, trial, places, body, x, y)
                new = place_targets(scene, trial, places)
                new += range_energy(scene, places, which, heat, none)
                if new - cost < -math.log(dice[3]):
                    cost = new
                    for k in range(len(state)):
                        state[k] = trial[k]


@kernel
def _pivot(scene: Scene, state: Array, places: Array, body: int) -> tuple[float, float]:
    anchor, own = scene.anchors[body], scene.loads.shape[2] + 3 * body
    bearing = state[own] + places[anchor, 2]
    x, y = state[own + 1] * math.cos(bearing), state[own + 1] * math.sin(bearing)
    return places[anchor, 0] + x, places[anchor, 1] + y


@kernel
def _put(scene: Scene, state: Array, places: Array, body: int, x: float, y: float) -> None:
    anchor, own = scene.anchors[body], scene.loads.shape[2] + 3 * body
    dx, dy = x - places[anchor, 0], y - places[anchor, 1]
    state[own] = math.atan2(dy, dx) - places[anchor, 2]
    state[own + 1] = math.sqrt(dx * dx + dy * dy)

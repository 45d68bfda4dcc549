"""All the places that some observations leave a tag, or a beacon, by tempering from a wide box."""

from collections.abc import Callable, Sequence

import numpy as np

from nfisam_ros.core.geometry import Array
from nfisam_ros.core.sampling.weights import effective_share, resample
from nfisam_ros.core.tags.belief import Belief
from nfisam_ros.core.tags.path import Path
from nfisam_ros.core.tags.smoother import Kind, Noise, Observation, kinds_of, statics_of
from nfisam_ros.core.variables import BeaconVariable, Point

_KEPT_SHARE = 0.3  # The effective share of the particles after each stage of tempering.
_MOST_STAGES, _MOVES, _LAST_MOVES = 30, 2, 4
_ROOM = 1.3  # The box reaches so many of the factors' lengths beyond what they measure from.
_DECADES = 2.5  # Of the moves' sizes, down from the cloud's own.

Energy = Callable[[Array, Array], Array]  # Of (n, d) particles, each with its row of statics.


def tag_poses(
    observations: Sequence[Observation],
    belief: Belief,
    noise: Noise,
    speed: float,
    n: int,
    rng: np.random.Generator,
) -> Array:
    """(n, dim) poses at the last stamp, best first.

    The tag is taken to stand, and each error is widened by what its `speed` may have changed.
    """
    kinds, now = kinds_of(observations, belief, noise), max(each.stamp for each in observations)
    pose = observations[0].factor.variables[0]
    beacons = [variable for variable in statics_of(observations) if variable.in_plane]
    centres = belief.mean[belief.places(beacons)] if beacons else _placed_by(observations)
    low, high = np.full(pose.dim, -np.pi), np.full(pose.dim, np.pi)
    low[pose.axes], high[pose.axes] = _box(centres, observations)
    anywhere = (low + (high - low) * 0.618)[None]  # Not at a beacon, where slopes are zero.
    for i, kind in enumerate(kinds):
        values = np.hstack([anywhere.repeat(len(kind.statics), 0), belief.mean[kind.statics]])
        slopes = kind.example.linearize(kind.parameters, values)[1][..., pose.axes]
        moved = np.linalg.norm(slopes, axis=2) * speed * (now - kind.stamps)[:, None]
        kinds[i] = kind._replace(scale=np.hypot(kind.scale, moved))

    def energy(poses: Array, statics: Array) -> Array:
        return sum((_energy(k, poses[:, None], statics) for k in kinds), np.zeros(len(poses)))

    return _tempered(energy, (low, high), _statics(belief, n, rng), rng)[0]


def beacon_values(
    beacon: Point,
    observations: Sequence[Observation],
    path: Path,
    belief: Belief,
    noise: Noise,
    n: int,
    rng: np.random.Generator,
) -> Array:
    """(n, dim) values of a beacon, best first, along a path that is taken to be exact."""
    kinds, own = kinds_of(observations, belief, noise), belief.joined([beacon])
    poses = [path.poses(kind.stamps) for kind in kinds]
    centres = np.delete(np.vstack(poses), 2, 1)

    def values(places: Array, statics: Array) -> Array:
        statics = statics.copy()
        statics[:, own[beacon.axes]] = places
        return statics

    def energy(places: Array, statics: Array) -> Array:
        statics = values(places, statics)
        return np.sum(
            [_energy(k, at[None], statics) for k, at in zip(kinds, poses, strict=True)], 0
        )

    box = _box(centres, observations)
    return values(*_tempered(energy, box, _statics(belief, n, rng), rng))[:, own]


def _statics(belief: Belief, n: int, rng: np.random.Generator) -> Array:
    """Draws, in which no height's square is negative."""
    draws = belief.draws(n, rng)
    for beacon in (
        v for v in belief.variables if isinstance(v, BeaconVariable) and v.prior.free_height
    ):
        draws[:, belief.joined([beacon])[2]] = np.abs(draws[:, belief.joined([beacon])[2]])
    return draws


def _placed_by(observations: Sequence[Observation]) -> Array:
    """With no beacon, Gauss-Newton on the last factor tells where to look."""
    factor = observations[-1].factor
    pose, x = factor.variables[0], np.zeros((1, sum(v.dim for v in factor.variables)))
    errors, slopes = factor.linearize(factor.parameters[None], x)
    return np.linalg.lstsq(slopes[0][:, pose.axes], -errors[0], rcond=None)[0][None]


def _box(centres: Array, observations: Sequence[Observation]) -> tuple[Array, Array]:
    lengths = [each.factor.length for each in observations if each.factor.length < np.inf]
    room = max(_ROOM * float(np.median(lengths or [10.0])), np.ptp(centres, axis=0).max() / 2)
    return centres.min(0) - room, centres.max(0) + room


def _energy(kind: Kind, poses: Array, statics: Array) -> Array:
    """For each row of the statics, given (rows or 1, observations or 1, dim) poses."""
    n, m = len(statics), len(kind.parameters)
    places, dim = poses.shape[1:]
    poses = np.broadcast_to(poses, (n, places, dim)).reshape(n, -1)
    own = np.broadcast_to(np.arange(places * dim).reshape(places, dim), (m, dim))
    values, columns = np.hstack([poses, statics]), np.hstack([own, places * dim + kind.statics])
    parameters = np.tile(kind.parameters, (n, 1))
    if compiled := type(kind.example).kernel:
        errors: Array = np.empty((n, m * kind.example.row_count()))
        compiled(kind.parameters, columns, values, errors, 0, np.empty((n, 0)), 0)
    else:
        errors = kind.example.errors(parameters, values[:, columns].reshape(n * m, -1))
    errors = errors.reshape(n, m, -1) / kind.scale
    energies = kind.example.energy(parameters, errors.reshape(n * m, -1))
    return np.asarray(kind.share * energies.reshape(n, m).sum(1))


def _tempered(
    energy: Energy, box: tuple[Array, Array], statics: Array, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Sequential Monte Carlo. Each particle keeps the statics that it was born with."""
    (low, high), n, power = box, len(statics), 0.0
    x = rng.uniform(low, high, (n, len(low)))
    energies = energy(x, statics)
    for stage in range(_MOST_STAGES):
        steps = (1 - power) * 0.7 ** np.arange(60 * (stage < _MOST_STAGES - 1) + 1)
        step = next((s for s in steps if effective_share(-s * energies) > _KEPT_SHARE), steps[-1])
        kept, power = resample(-step * energies, n, rng), power + step
        x, statics, energies = x[kept], statics[kept], energies[kept]
        for _ in range(_MOVES if power < 1 - 1e-9 else _LAST_MOVES):
            sizes = x.std(0) * 10 ** (-_DECADES * rng.random((n, 1)))
            tried = x + sizes * rng.standard_normal(x.shape)
            there = energy(tried, statics)
            taken = np.log(rng.random(n)) < power * (energies - there)
            taken &= ((low <= tried) & (tried <= high)).all(1)
            x[taken], energies[taken] = tried[taken], there[taken]
        if power >= 1 - 1e-9:
            break
    order = np.argsort(energies)
    return x[order], statics[order]

"""Blocks for the variables that no Gaussian places, and first draws of where they are."""

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from nfisam_ros.core import geometry as se2
from nfisam_ros.core.factors import Factor, Values
from nfisam_ros.core.factors.base import Replacements, Ring, parts
from nfisam_ros.core.geometry import Array
from nfisam_ros.core.sampling.blocks import Block
from nfisam_ros.core.sampling.problem import Problem
from nfisam_ros.core.variables import BeaconVariable, Pose, SpatialBeaconVariable, Variable

_RINGS = 16  # Of a block's rings, so many are looked at for its reference.
_BLOB = 5.0  # A ring with a radius of fewer sigmas has no hole to measure bearings about.
WIDE = 50.0  # A prior this many times as wide as the scene shifts nothing that factors place.
_PROBES = 2048  # Radii that are tried for a block with no ring: over 200 in each decade.


def span(
    factors: Sequence[Factor],
    part_of: Mapping[Variable, Hashable],
    vectors: Values,
    earlier: Sequence[Block] = (),
) -> list[Block]:
    """A block for each part, placed about the parts before it. Other variables are placed already.

    The `earlier` blocks keep their coordinates. A block that needs a prior, and whose factors do
    not say how wide, has a reach of NaN.
    """
    members: dict[Hashable, set[Variable]] = {}
    for variable, part in part_of.items():
        members.setdefault(part, set()).add(variable)
    touching: dict[Hashable, list[tuple[Factor, set[Hashable]]]] = {part: [] for part in members}
    for factor in factors:
        touched = {part_of[v] for v in factor.variables if v in part_of}
        for part in touched:
            touching[part].append((factor, touched))
    blocks: list[Block] = []
    placed: set[Hashable] = set()

    def is_placed(variable: Variable) -> bool:
        return variable not in part_of or part_of[variable] in placed

    def reaching(part: Hashable, *, alone: bool) -> list[Factor]:
        own = [f for f, touched in touching[part] if not alone or touched - placed == {part}]
        return [f for f in own if _reference(f, is_placed) or not f.is_relative()]

    kept = list(earlier)
    while len(placed) < len(members):
        waiting = [part for part in members if part not in placed]
        if kept:
            block = kept.pop(0)
        else:
            options = ((p, reaching(p, alone=alone)) for alone in (True, False) for p in waiting)
            part, own = next((part, own) for part, own in options if own)
            block = _block(own, members[part], is_placed, vectors)
        part = part_of[block.pivot]
        has_heading = len(members[part]) > 1 or isinstance(block.pivot, Pose)
        block = replace(
            block, members=frozenset(members[part] - {block.pivot}), has_heading=has_heading
        )
        isolated = isinstance(block.pivot, BeaconVariable) and part == block.pivot
        on_ring = block.placing is not None and block.placing.has_ring()
        if isinstance(block.pivot, SpatialBeaconVariable):
            block = replace(block, pivot=block.pivot.solid())
        free_height = isolated and on_ring and _has_free_height(block.pivot)
        blocks.append(
            replace(block, isolated=isolated, free_height=free_height, has_z=block.pivot.spatial)
        )
        placed.add(part)
    return blocks


def with_reaches(problem: Problem) -> list[Block]:
    """The blocks, each with a prior so wide that it only keeps an unbounded posterior finite.

    The scale is that of the scene, or of the nearest places that fit the factors if it is larger.
    """
    unknown = [block for block in problem.blocks if np.isnan(block.reach)]
    if not unknown:
        return list(problem.blocks)
    rng = np.random.default_rng(0)
    states = rng.uniform(-np.pi, np.pi, (_PROBES, problem.size))
    radii = 10 ** rng.uniform(-2, 7, _PROBES)
    for block, at in problem.columns.items():
        radius = radii if block in unknown else np.full(_PROBES, _length(block.placing))
        place = np.column_stack([states[:, at.start], radius])
        if not block.polar:
            place = se2.rotate(place[:, 0], place[:, 1:] * np.array([1.0, 0.0]))
        states[:, at.start : at.start + 2] = place
    energies = problem.terms.sums(problem.errors(states), problem.terms.heat()).energies
    fitting = np.quantile(radii[np.argsort(energies)[: _PROBES // 50]], 0.1)
    steps = np.hypot(*problem.layout.bases[problem.layout.parents >= 0, :2].T)
    scale = max(fitting, steps.max(initial=0.0), *map(_length, problem.factors))
    return [replace(b, reach=WIDE * float(scale)) if b in unknown else b for b in problem.blocks]


def draw(
    problem: Problem,
    states: Array,
    blocks: Sequence[Block],
    rng: np.random.Generator,
    chosen: Replacements | None = None,
) -> Array:
    """Fill in some blocks' columns of the states, from their placing factors and their priors.

    Returns the log weights under which they follow both. `chosen` replaces mixtures by parts.
    """
    n, log_weights = len(states), np.zeros(len(states))
    for block in blocks:
        own = states[:, problem.columns[block]]
        own[:] = rng.uniform(-np.pi, np.pi, own.shape)
        if block.free:
            own[:, block.first_extra :] = rng.standard_normal((n, len(block.free)))
            own[:, 2] *= not block.free_height  # Its ring is drawn level, and raised afterwards.
        if block.placing is None:
            own[:, :2] = rng.normal(0, block.reach, (n, 2))
            if block.polar:
                own[:, 0], own[:, 1] = np.arctan2(*own[:, :2].T), np.hypot(*own[:, :2].T)
            if block.has_z:
                up = own[:, 2 + block.has_heading] = rng.normal(0, block.reach, n)
                if block.polar:
                    own[:, 2 + block.has_heading] = np.arctan2(up, own[:, 1])
                    own[:, 1] = np.hypot(up, own[:, 1])
            continue
        factor, values = (chosen or {}).get(block.placing, block.placing), problem.values(states)
        given = {v: values[:, problem.places[v]] for v in factor.variables}
        offer = factor.propose(block.pivot, given, n, rng, block.reach)
        assert offer is not None
        draws, reference = offer[0], problem.pose(values, block.reference)
        if not isinstance(block.pivot, Pose):
            heading = reference[:, 2] + (own[:, 2] if block.has_heading else 0.0)
            draws = np.column_stack([draws[:, :2], heading, draws[:, 2:]])
        own[:] = block.coordinates(draws, reference, block.extras(own))
        if block.free_height:
            log_weights += _draw_elevation(own, block.prior.sigmas[0], rng)
        radius = own[:, 1] if block.polar else np.hypot(*own[:, :2].T)
        if block.has_z:
            radius = radius if block.polar else np.hypot(radius, own[:, 2 + block.has_heading])
            log_weights -= block.bound_energy(draws[:, 3])
        log_weights += offer[1] - (radius / block.reach) ** 2 / 2
        log_weights -= states[:, : problem.latents] @ block.tilt(problem.gaussians)
    return log_weights


def _draw_elevation(own: Array, sigma: float, rng: np.random.Generator) -> Array:
    """Give level draws an elevation, up to the prior's reach. Returns their log weights."""
    highest = np.minimum(own[:, 1], 2 * math.sqrt(sigma))
    heights = highest * rng.uniform(1e-6, 1.0, len(own))
    own[:, 2] = heights / own[:, 1]
    return np.asarray(np.log(highest) - (heights**2 / sigma) ** 2 / 2)


def _has_free_height(variable: Variable) -> bool:
    return isinstance(variable, BeaconVariable) and variable.prior.free_height


def _length(factor: Factor | None) -> float:
    return factor.length if factor is not None and factor.length < np.inf else 1.0


def _reference(factor: Factor, is_placed: Callable[[Variable], bool]) -> Variable | None:
    return next((v for v in factor.variables if v.in_plane and is_placed(v)), None)


def _block(
    factors: list[Factor],
    members: set[Variable],
    is_placed: Callable[[Variable], bool],
    vectors: Values,
) -> Block:
    """Polar about a ring if there is one, since that straightens the ring out."""
    ends = [(f, [v for v in f.variables if v.in_plane and not is_placed(v)]) for f in factors]
    single = [(factor, own[0]) for factor, own in ends if len(own) == 1]
    if found := _ring(single, vectors, latest=len(members) > 1):
        factor, pivot, ring = found
        reach = factor.reach(pivot)
        if reach != np.inf:
            reach = max(r for f, v in single if (r := f.reach(v)) is not None and r < np.inf)
        block = Block(pivot, ring.other, polar=True, centre=ring.centre, tip=ring.tip, reach=reach)
        return replace(block, rise=ring.rise, placing=factor, tilts=_tilts(factor, pivot, vectors))
    single.sort(key=lambda pair: not pair[0].can_sample(pair[1]))
    pivot = single[0][1] if single else next(v for v in factors[0].variables if v in members)
    own = [factor for factor in factors if pivot in factor.variables]
    reaches = [reach for factor in own if (reach := factor.reach(pivot)) is not None]
    reach = max(reaches, default=np.nan)
    placing = next((f for f, v in single if v == pivot and _offers(f, pivot, reach)), None)
    if placing is None and reach == np.inf:
        reach = np.nan
    tie = next((f for f in own if _reference(f, is_placed) and f.is_relative()), None)
    if tie is None:
        return Block(pivot, reach=reach, placing=placing)
    polar = not all(part.rigid for _, part in parts(tie))
    return Block(pivot, _reference(tie, is_placed), polar=polar, reach=reach, placing=placing)


def _ring(
    factors: list[tuple[Factor, Variable]], vectors: Values, *, latest: bool
) -> tuple[Factor, Variable, Ring] | None:
    """A small ring, but neither the smallest, which may be an outlier, nor a blob.

    A robot is sought for the sake of its `latest` pose, so its ring is a late one.
    """
    factors = [pair for pair in factors if pair[0].has_ring()]
    some = factors[-_RINGS:] if latest else factors[:: len(factors) // _RINGS + 1]
    rings = [(f, v, ring) for f, v in some if (ring := f.ring(v, vectors))]
    rings.sort(key=lambda each: each[2].radius)
    hollow = [each for each in rings if each[2].radius > _BLOB * each[2].sigma]
    if not hollow:
        return rings[-1] if rings else None
    # A short range to a beacon of unknown height may come from right below it.
    return hollow[
        len(hollow) // (2 if _has_free_height(hollow[0][1]) or hollow[0][1].spatial else 4)
    ]


def _tilts(factor: Factor, target: Variable, vectors: Values) -> dict[Variable, Array]:
    def log_room(values: Values) -> float:
        ring = factor.ring(target, values)
        return math.log(ring.room) if ring else 0.0

    step, here = 1e-6, log_room(vectors)
    return {
        v: np.array([log_room({**vectors, v: vectors[v] + d}) - here for d in step * np.eye(v.dim)])
        / step
        for v in factor.variables
        if not v.in_plane
    }


def _offers(factor: Factor, target: Variable, reach: float) -> bool:
    values = {variable: np.ones((1, variable.dim)) for variable in factor.variables}
    reach = 1.0 if np.isnan(reach) else reach
    return factor.propose(target, values, 1, np.random.default_rng(0), reach) is not None

"""A part of the posterior as a function of a few coordinates, for many states at once."""

import copy
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from nfisam_ros.core import geometry as se2
from nfisam_ros.core.compiled import kernel
from nfisam_ros.core.factors import Factor
from nfisam_ros.core.geometry import Array, Indices
from nfisam_ros.core.sampling import layout as kinds
from nfisam_ros.core.sampling.blocks import Block, Latents
from nfisam_ros.core.sampling.layout import Layout, add_priors, place, pull_back, value_slopes
from nfisam_ros.core.sampling.terms import Errors, Heat, TermIndex, Terms
from nfisam_ros.core.variables import Point, Pose, Variable

_CHUNK = 100_000  # Numbers that are worked on together, so that they stay in the cache.


class Problem:
    """The density of some factors, times the priors of the latents and of the blocks.

    The blocks come after their references. A plain vector must be among the latents' variables.
    """

    def __init__(
        self, factors: Sequence[Factor], blocks: Sequence[Block], latents: Latents
    ) -> None:
        self.factors, self.blocks = factors, blocks
        needed = dict.fromkeys(v for factor in factors for v in factor.variables)
        needed.update({block.reference: None for block in blocks if block.reference})
        self.parents = _node_parents([v for v in needed if v.in_plane], blocks, latents)
        self.starts = {node: 3 * i for i, node in enumerate(self.parents)}
        self.width = 3 * len(self.parents)
        every = np.arange(self.width)
        # Each variable's columns in a row of values.
        self.places = {v: every[at : at + v.dim - v.extras] for v, at in self.starts.items()}
        self._numbers: list[tuple[Variable, int]] = []  # With their columns in the latents.
        needed.update({node: None for node in self.parents if node.spatial})
        for v in (v for v in needed if v.extras or not v.in_plane):
            own = range(3, 3 + v.extras) if v.in_plane else range(v.dim)
            self._numbers += [(v, column) for column in own]
            columns = self.width + np.arange(len(own))
            self.places[v] = np.append(self.places.get(v, columns[:0]), columns)
            self.width += len(own)
        self.terms = Terms(factors, self.places)
        self._set(latents)

    def with_latents(self, latents: Latents) -> "Problem":
        """The same problem with other loads."""
        changed = copy.copy(self)
        changed._set(latents)
        return changed

    def with_blocks(self, blocks: Sequence[Block]) -> "Problem":
        """The same problem with other coordinates for its blocks."""
        changed = copy.copy(self)
        changed.blocks = blocks
        changed._set(self.gaussians)
        return changed

    def only(self, factors: Sequence[Factor]) -> "Problem":
        """The same coordinates with some of the factors."""
        changed, kept = copy.copy(self), set(factors)
        changed.factors = [factor for factor in self.factors if factor in kept]
        changed.terms = Terms(changed.factors, self.places).inflated_like(self.terms)
        return changed

    def part(self, factors: Sequence[Factor], blocks: Sequence[Block]) -> "Problem":
        """Some of the factors and blocks, with the same latents."""
        part = Problem(factors, blocks, self.gaussians)
        part.terms.inflated_like(self.terms)
        return part

    def values(self, states: Array) -> Array:
        """The (n, width) values."""
        values = np.empty((len(states), self.width))
        place(self.layout, np.ascontiguousarray(states), values, np.empty((0, 0, 6)))
        return values

    def pose(self, values: Array, node: Variable | None) -> Array:
        """A node's pose in each row of the values. None is the map."""
        if node is None:
            return np.zeros((len(values), 3))
        level = values[:, self.starts[node] :][:, :3]
        return se2.with_z(level, values[:, self.places[node][-1]]) if node.spatial else level

    @property
    def poses(self) -> list[Pose]:
        """Those among the nodes."""
        return [node for node in self.starts if isinstance(node, Pose)]

    def path(self, values: Array) -> Array:
        """Their (n, poses, 2) places."""
        starts = np.array([self.starts[pose] for pose in self.poses], int)
        return values[:, starts[:, None] + np.arange(2)]

    def levels(self, values: Array) -> Array:
        """The (n, poses) z of the same poses, in space."""
        return values[:, [self.places[pose][-1] for pose in self.poses]]

    def outside(self, states: Array) -> np.ndarray:
        """Whether each state lies beyond the bounds of its coordinates."""
        sines, over = states[:, self.sines], np.cos(states[:, self.elevations]) <= 0
        return np.hstack([states[:, self.radii] <= 0, sines <= 0, sines >= 1, over]).sum(1) > 0

    def log_rooms(self, states: Array) -> Array:
        """The log of the room in space that a unit of each state's coordinates stands for."""
        rooms = np.log(states[:, self.radii]).sum(1) + np.log(states[:, self.sines - 1]).sum(1)
        for block, at in self.columns.items():
            if block.is_spherical:
                rooms += np.log(block.place(states[:, at])[:, 1])
        return np.asarray(rooms)

    def errors(self, states: Array, *, slopes: bool = False) -> Errors:
        """The factors' errors, in one piece."""
        return self.terms.errors(self.values(states), slopes=slopes)

    def choices(
        self, states: Array, heat: Heat, rng: np.random.Generator
    ) -> tuple[Indices | None, Indices]:
        """Draw which part of each mixture holds: the (n, factors) parts, or None if there are
        no mixtures, and a number for each state that is the same where those are."""
        terms = self.terms
        if not terms.has_mixtures:
            return None, np.zeros(len(states), int)
        shares = terms.sums(self.errors(states), heat).shares
        mixture_parts = np.tile(
            terms.table.members[terms.table.first_member[:-1]], (len(states), 1)
        )
        for i, own in enumerate(terms.members()):
            if len(own) > 1 and heat.powers[i]:
                below = shares[:, own[:-1]].cumsum(1) < rng.random((len(states), 1))
                mixture_parts[:, i] = own[below.sum(1)]
        keys = mixture_parts @ np.random.default_rng(0).integers(2**40, size=mixture_parts.shape[1])
        return mixture_parts, np.unique(keys, return_inverse=True)[1]

    def energy(self, states: Array, heat: Heat, choices: Indices | None = None) -> Array:
        """The (n,) negative log density, up to a constant."""
        energies = np.empty(len(states))
        for part, prior, values, _ in self._placed(states, slopes=False):
            errors = self.terms.errors(values, slopes=False)
            chosen = None if choices is None else choices[part]
            energies[part] = prior + self.terms.sums(errors, heat, chosen).energies
        return energies

    def gradient(
        self, states: Array, heat: Heat, choices: Indices | None = None
    ) -> tuple[Array, Array]:
        """The energy and its (n, size) gradient, which is exact to first order in each turn."""
        energies, gradients = np.empty(len(states)), np.empty(states.shape)
        for part, prior, values, steps in self._placed(states, slopes=True):
            errors = self.terms.errors(values, slopes=True)
            sums = self.terms.sums(errors, heat, None if choices is None else choices[part])
            forces = _forces(self.terms.table, errors.slopes, sums.pulls, self.width)
            energies[part] = prior + sums.energies
            gradients[part] = pull_back(self.layout, states[part], values, steps, forces)
        return energies, gradients

    def curvature(
        self, states: Array, heat: Heat, choices: Indices | None = None
    ) -> tuple[Array, Array, Array]:
        """The energy, its gradient and its (n, size, size) Gauss-Newton Hessian."""
        energies, gradients = np.empty(len(states)), np.empty(states.shape)
        hessians = np.empty((*states.shape, self.size))
        for part, prior, values, steps in self._placed(states, slopes=True):
            errors = self.terms.errors(values, slopes=True)
            sums = self.terms.sums(errors, heat, None if choices is None else choices[part])
            energies[part] = prior + sums.energies
            at = self.layout, self.terms.table, states[part], values, steps, errors.slopes
            _normal_equations(*at, sums.pulls, sums.weights, gradients[part], hessians[part])
        return energies, gradients, hessians

    def jacobians(self, states: Array) -> Array:
        """The (n, rows, size) slopes of the errors."""
        found = np.empty((len(states), len(self.terms.row_parts), self.size))
        work = np.empty((self.width, self.size))
        for part, _, values, steps in self._placed(states, slopes=True):
            slopes = self.terms.errors(values, slopes=True).slopes
            for i, rows in enumerate(found[part]):
                value_slopes(self.layout, states[part][i], values[i], steps[i], work)
                _chain(self.terms.table, slopes[i], work, rows)
        return found

    def _placed(
        self, states: Array, *, slopes: bool
    ) -> Iterator[tuple[slice, Array, Array, Array]]:
        count = max(8, _CHUNK // (len(self.terms.table.columns) + 3 * self.width))
        for start in range(0, len(states), count):
            part = slice(start, start + count)
            own = np.ascontiguousarray(states[part])
            values = np.empty((len(own), self.width))
            steps = np.empty((len(own) * slopes, len(self.parents), 6))
            yield part, place(self.layout, own, values, steps), values, steps

    def _set(self, latents: Latents) -> None:
        self.gaussians = latents
        self.latents = self.size = latents.loads.shape[2]
        self.columns: dict[Block, slice] = {}
        for block in self.blocks:
            self.columns[block] = slice(self.size, self.size + block.size)
            self.size = self.columns[block].stop
        own = self.columns.items()
        self.radii = np.array([at.start + 1 for block, at in own if block.polar], int)
        self.sines = np.array([at.start + 2 for block, at in own if block.free_height], int)
        headings = [at.start + 2 for block, at in own if block.has_heading]
        spherical = [at.start + 2 + block.has_heading for block, at in own if block.is_spherical]
        self.elevations = np.array(spherical, int)
        self.angles = np.array(sorted([*(self.radii - 1), *headings, *spherical]), int)
        self.layout = _layout(self.parents, self.columns, self._numbers, latents)


def _node_parents(
    needed: list[Variable], blocks: Sequence[Block], latents: Latents
) -> dict[Variable, Variable | None]:
    """The nodes in their order, each after its nearest link. A block's links lead to its pivot."""
    block_of = {v: block for block in blocks for v in (block.pivot, *block.members)}
    names = list(latents.index)
    listed = {latents.index[v] for v in [*needed, *block_of] if v in latents.index}
    listed |= {i for i, variable in enumerate(names) if latents.whole and variable.in_plane}
    listed |= {latents.parents[i] for i in listed if isinstance(names[i], Point)} - {-1}
    parents: dict[Variable, Variable | None] = {}
    near: dict[Variable, list[Variable]] = defaultdict(list)
    for i in sorted(listed):
        block, above = block_of.get(names[i]), latents.parents[i]
        while above >= 0 and above not in listed:
            above = latents.parents[above]
        parent = names[above] if above >= 0 and block_of.get(names[above]) is block else None
        if block is None:
            parents[names[i]] = parent
        elif parent is not None:
            near[parent].append(names[i])
            near[names[i]].append(parent)
    for block in blocks:
        for top in [block.pivot, *sorted(block.members, key=latents.index.__getitem__)]:
            stack = [(top, block.reference if top == block.pivot else block.pivot)]
            while stack:
                node, parent = stack.pop()
                if node not in parents:
                    parents[node] = parent
                    stack += [(neighbour, node) for neighbour in near[node]]
    return parents


def _layout(
    nodes: Mapping[Variable, Variable | None],
    blocks: Mapping[Block, slice],
    numbers: list[tuple[Variable, int]],
    latents: Latents,
) -> Layout:
    number: dict[Variable | None, int] = {node: i for i, node in enumerate(nodes)}
    count, k = len(nodes), latents.loads.shape[2]
    # The last row stands for the map, and for a point that is in no Gaussian.
    means = np.concatenate([latents.means[:, :3], np.zeros((1, 3))])
    loads = np.concatenate([latents.loads[:, :3], np.zeros((1, 3, k))])
    own = np.array([latents.index.get(node, -1) for node in nodes], int)
    above = np.array([latents.index.get(p, -1) if p else -1 for p in nodes.values()], int)
    local = loads[own] - loads[above]
    lever = se2.perpendicular(means[own, :2] - means[above, :2])
    local[:, :2] -= lever[..., None] * loads[above, 2:]
    local[:, :2] = se2.rotation(-means[own, 2]) @ local[:, :2]
    bases = se2.between(means[above], means[own])
    vectors = np.zeros((len(numbers), 1 + k))
    for row, (variable, column) in zip(vectors, numbers, strict=True):
        if (i := latents.index.get(variable)) is not None:
            row[0], row[1:] = latents.means[i, column], latents.loads[i, column]
    layout = Layout(
        np.array([number.get(parent, -1) for parent in nodes.values()], np.int64),
        np.full(count, kinds.GAUSSIAN, np.int64),
        np.column_stack([bases, np.cos(bases[:, 2]), np.sin(bases[:, 2])]),
        local,
        np.full((count, 3), -1, np.int64),
        np.zeros((count, 2)),
        np.full(count, np.inf),
        vectors,
        np.full(len(numbers), -1, np.int64),
        np.zeros(len(numbers)),
        np.full(count, -1, np.int64),
        sum((block.tilt(latents) for block in blocks), np.zeros(k)),
        np.full(count, -1, np.int64),
        np.tile([-np.inf, np.inf, 1.0], (count, 1)),
    )
    _stack_heights(layout, list(nodes), numbers)
    for block, at in blocks.items():
        i = number[block.pivot]
        layout.kinds[i] = kinds.POLAR if block.polar else kinds.CARTESIAN
        layout.bases[i, :2] = block.centre
        layout.tips[i] = block.tip
        layout.reaches[i] = block.reach
        layout.columns[i, :2] = (
            at.start,
            at.start + 2 if block.has_heading or block.free_height else -1,
        )
        if block.pivot.spatial:
            layout.vectors[layout.heights[i] - 3 * count] = block.rise * np.eye(1, 1 + k)
        if block.has_z:
            layout.columns[i, 2] = at.start + 2 + block.has_heading
            layout.z_bounds[i] = block.z_bounds
        if block.prior.means:
            first = numbers.index((block.pivot, 3))
            extras = slice(first, first + len(block.prior.means))
            layout.vectors[extras, 0], layout.sigmas[extras] = block.prior[:2]
            layout.owns[extras][block.free] = range(at.start + block.first_extra, at.stop)
            if block.free_height:
                layout.kinds[i], layout.squares[i], layout.owns[first] = kinds.SLANTED, first, -1
    return layout


def _stack_heights(
    layout: Layout, nodes: list[Variable], numbers: list[tuple[Variable, int]]
) -> None:
    """Let the z of each node in space count from its parent's."""
    last = {variable: i for i, (variable, _) in enumerate(numbers)}
    for i in reversed([i for i, node in enumerate(nodes) if node.spatial]):
        layout.heights[i] = 3 * len(nodes) + last[nodes[i]]
        if layout.parents[i] >= 0:
            layout.vectors[last[nodes[i]]] -= layout.vectors[last[nodes[layout.parents[i]]]]


@kernel
def _forces(table: TermIndex, slopes: Array, pulls: Array, width: int) -> Array:
    forces = np.zeros((len(pulls), width))
    for s in range(len(pulls)):
        for r in range(pulls.shape[1]):
            if pulls[s, r] != 0:
                for e in range(table.first_entry[r], table.first_entry[r + 1]):
                    forces[s, table.columns[e]] += pulls[s, r] * slopes[s, e]
    return forces


@kernel
def _chain(table: TermIndex, slopes: Array, by_state: Array, rows: Array) -> None:
    """The (rows, size) slopes of one state's errors, from those of its values."""
    first_entry, columns, size = table.first_entry, table.columns, rows.shape[1]
    for r in range(len(rows)):
        for j in range(size):
            rows[r, j] = 0.0
        e, end = first_entry[r], first_entry[r + 1]
        while e + 3 <= end:  # Three at a time, since most of the cost is in passing over the row.
            u, v, w = slopes[e], slopes[e + 1], slopes[e + 2]
            a, b, c = columns[e], columns[e + 1], columns[e + 2]
            for j in range(size):
                rows[r, j] += u * by_state[a, j] + v * by_state[b, j] + w * by_state[c, j]
            e += 3
        for rest in range(e, end):
            u, a = slopes[rest], columns[rest]
            for j in range(size):
                rows[r, j] += u * by_state[a, j]


@kernel
def _normal_equations(
    layout: Layout,
    table: TermIndex,
    states: Array,
    values: Array,
    steps: Array,
    slopes: Array,
    pulls: Array,
    weights: Array,
    gradients: Array,
    hessians: Array,
) -> None:
    size = states.shape[1]
    by_state, rows = np.empty((values.shape[1], size)), np.empty((pulls.shape[1], size))
    for s in range(len(states)):
        value_slopes(layout, states[s], values[s], steps[s], by_state)
        _chain(table, slopes[s], by_state, rows)
        gradients[s] = 0.0
        for r in range(len(rows)):
            root = np.sqrt(weights[s, r])
            for j in range(size):
                gradients[s, j] += pulls[s, r] * rows[r, j]
                rows[r, j] *= root
        np.dot(rows.T, rows, hessians[s])
        add_priors(layout, states[s], values[s], by_state, gradients[s], hessians[s])

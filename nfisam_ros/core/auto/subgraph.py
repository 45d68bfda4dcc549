"""From non-Gaussian factors and the Gaussian cliques below them to a problem of a few coordinates.

The Gaussian cliques enter through the *latents*: the directions of their noise that move those
factors most. What the other directions add is counted as noise of those factors.
"""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from nfisam_ros.core.auto.height_priors import with_heights
from nfisam_ros.core.auto.linearized import LinearizedGraph
from nfisam_ros.core.factors import Factor
from nfisam_ros.core.gaussian.curved import relative_rows
from nfisam_ros.core.gaussian.smoother import Smoother
from nfisam_ros.core.gaussian.state import State
from nfisam_ros.core.geometry import Array, Indices
from nfisam_ros.core.sampling import proposals
from nfisam_ros.core.sampling.blocks import Block, Latents
from nfisam_ros.core.sampling.problem import Problem
from nfisam_ros.core.variables import BeaconVariable, Point, Pose, Variable

SEARCHED = 96  # A search uses at most so many factors, well spread. Leaving some out is safe.
_LATENTS, _MOST_LATENTS = 16, 40  # Of a search.
_IN_SPACE = 6  # More of them, in space.
_UNSEEN = 0.003  # Latents are added until what is left is this share of an error's variance.
_SPARE = 8  # Random directions beyond the latents, to find those and to measure what is left.
_FAINT = 1e-4  # How strongly the poses in between are seen, as a share of the strongest.
_PROBES = 4  # States at which the factors' slopes are taken.

# The part that a variable moves with: None for the fixed one, or itself if it is in no Gaussian.
Parts = Callable[[Variable], Hashable]


@dataclass(frozen=True)
class Subgraph:
    """A problem, whose latents are `functional @ (variables - origin)` of the Gaussian cliques."""

    problem: Problem
    variables: list[Variable]
    functional: Array
    origin: Array
    columns: Indices  # Until the next update, the latents are also basis.T @ noise[columns].
    basis: Array

    def coupling(self, smoother: Smoother) -> tuple[Indices, Array, Array]:
        """The latents in today's Gaussian cliques: `mean + loads @ noise[columns]`."""
        columns, loads = smoother.loadings(self.variables, self.functional)
        return (
            columns,
            loads,
            self.functional @ (smoother.state.values(self.variables) - self.origin),
        )


def component_parts(linearized: LinearizedGraph, root: Hashable) -> Parts:
    """Each connected component but the root moves as one."""

    def part(variable: Variable) -> Hashable:
        component = linearized.component_of[variable]
        return None if component is root else variable if component.isolated else component

    return part


def latents_for(factors: Sequence[Factor]) -> int:
    """How many latents a search of these factors gets: more for each calibration."""
    used = {
        v
        for factor in factors
        for v in factor.variables
        if not v.in_plane or isinstance(v, BeaconVariable)
    }
    in_space = _IN_SPACE * any(v.spatial for v in factors[0].variables)
    return min(_LATENTS + 2 * len(used) + in_space, _MOST_LATENTS)


def subgraph_of(
    linearized: LinearizedGraph,
    factors: Sequence[Factor],
    parts: Parts,
    most: int,
    *,
    inflation: float = 1.0,
    earlier: Sequence[Block] = (),
    stand_for: Mapping[Factor, float] | None = None,
) -> Subgraph:
    """With at most `most` latents. `inflation` scales the Gaussian cliques' sigmas.

    If the factors are a choice of more, each one is said to `stand_for` so many.
    """
    smoother = linearized.smoother
    used = list(dict.fromkeys(v for factor in factors for v in factor.variables))
    fixed = _at_their_means(
        linearized, [v for v in used if not v.in_plane or parts(v) != v], most // 3
    )
    variables = list(fixed.index)
    placed = (v for v in dict.fromkeys([*used, *variables]) if v.in_plane)
    part_of = {v: part for v in placed if (part := parts(v)) is not None}
    vectors = {
        v: smoother.state[v] for v in used if v in fixed.index and (v.extras or not v.in_plane)
    }
    blocks = proposals.span(factors, part_of, vectors, earlier)
    blocks = [
        with_heights(linearized, block, factors) if block.has_z else block for block in blocks
    ]
    problem = Problem(factors, blocks, fixed)
    if any(np.isnan(block.reach) for block in problem.blocks):
        problem = Problem(factors, proposals.with_reaches(problem), fixed)
    problem.terms.stand_for(stand_for or {})
    origin = smoother.state.values(variables)
    if not most or not variables:
        nothing = np.zeros((0, len(origin)))
        return Subgraph(problem, variables, nothing, origin, np.zeros(0, int), np.zeros((0, 0)))
    view = _View(problem, fixed, inflation)
    sketch = view.sketch(most + _SPARE)
    columns, seen = smoother.loadings(variables, sketch)
    strengths, axes = np.linalg.eigh(seen @ seen.T)
    kept = strengths > 1e-13 * max(strengths[-1], 1e-6)
    mixing = (axes[:, kept] / np.sqrt(strengths[kept])).T
    basis = (mixing @ seen).T
    probes: Array = np.random.default_rng(0).standard_normal((len(columns), _SPARE)) / _SPARE**0.5
    probes -= basis @ (basis.T @ probes)
    loads = view.spread(smoother.deviations(variables, np.hstack([basis, probes])))
    turn, count = view.principal(loads[..., :-_SPARE], most)
    loads[..., :-_SPARE] = loads[..., :-_SPARE] @ turn
    problem = problem.with_latents(replace(fixed, loads=np.ascontiguousarray(loads[..., :count])))
    problem.terms.variances += view.unseen(loads[..., count:])
    functional = turn[:, :count].T @ mixing @ sketch
    return Subgraph(problem, variables, functional, origin, columns, basis @ turn[:, :count])


def _at_their_means(linearized: LinearizedGraph, used: list[Variable], room: int) -> Latents:
    """The variables and the poses that their beacons are linked to, with no latents yet.

    If there is `room` for the poses in between too, the steps are composed one by one, exactly.
    """
    state = linearized.smoother.state
    linked = (state.linked(v) for v in used if isinstance(v, Point))
    variables = list(dict.fromkeys([*used, *filter(None, linked)]))
    between = _between(state, variables, room)
    variables += between
    variables.sort(key=lambda v: (not isinstance(v, Pose), state.born[v]))
    linearized.smoother.solve(variables)
    index = {variable: i for i, variable in enumerate(variables)}
    oldest, parents = state.born[variables[0]] if variables else 0, []
    for variable in variables:
        above = state.linked(variable)
        while above and above not in index:
            above = state.linked(above) if state.born[above] > oldest else None
        parents.append(index[above] if above else -1)
    held = _held(variables)
    means = np.zeros(held.shape)
    means[held] = state.values(variables)
    for i, variable in enumerate(variables):
        if isinstance(variable, Point) and parents[i] >= 0:
            means[i, 2] = means[parents[i], 2]
    return Latents(index, means, np.zeros((*held.shape, 0)), parents, whole=bool(between))


def _between(state: State, variables: list[Variable], room: int) -> list[Variable]:
    """The poses that link some of the variables, or none if all together exceed the room."""
    known, found = set(variables), list[Variable]()
    for variable in variables if len(variables) < room else ():
        way, above = list[Variable](), state.linked(variable)
        while above and above not in known and len(way) <= room:
            way, above = [*way, above], state.linked(above)
        if above:
            found += way
            known.update(way)
    return found if len(known) <= room else []


def _held(variables: Sequence[Variable]) -> np.ndarray:
    """Which of the latents' columns each variable has."""
    counts = np.array([(v.dim - v.extras, v.extras) for v in variables], int).reshape(-1, 2)
    extras = np.arange(counts[:, 1].max(initial=0))
    return np.hstack([np.arange(3) < counts[:, :1], extras < counts[:, 1:]])


class _View:
    """How strongly the factors see each Gaussian variable, relative to one pose of its part."""

    def __init__(self, problem: Problem, fixed: Latents, inflation: float) -> None:
        self._problem, self._fixed, variables = problem, fixed, list(fixed.index)
        self._held, self._parents = _held(variables), np.array(fixed.parents)
        self._placed = np.array([variable.in_plane for variable in variables])
        self._follows = self._placed & ~self._held[:, 2] & (self._parents >= 0)
        self._inflation = inflation
        # Each column of the problem's values, as one of the latents' columns, counted through.
        self._rows, own = np.full(problem.width, -1), np.flatnonzero(self._held)
        ends = np.cumsum([variable.dim for variable in variables])
        for variable, end in zip(variables, ends.tolist(), strict=True):
            if variable in problem.places:
                self._rows[problem.places[variable]] = own[end - variable.dim : end]
        self._references = self._choose_references()
        self._relative = np.zeros((*self._held.shape, self._held.shape[1]))
        references = fixed.means[self._references, :3]
        self._relative[:, :3, :3] = relative_rows(references, fixed.means[:, :2])
        for i in (i for i, variable in enumerate(variables) if variable.spatial):
            self._relative[
                i, 2 + variables[i].extras, 2 + variables[self._references[i]].extras
            ] = -1.0
        self._relative[self._references < 0] = 0.0
        self._squares, self._gains = self._probe()

    def sketch(self, count: int) -> Array:
        """At most `count` combinations of the joined variables that span what is seen most."""
        active = np.flatnonzero(self._gains)
        mix = np.zeros((min(count, max(len(active), 1)), self._gains.size))
        if len(active) <= count:
            mix[np.arange(len(active)), active] = 1.0
        else:
            mix[:, active] = np.random.default_rng(0).standard_normal((count, len(active)))
        rows = mix.reshape(-1, *self._gains.shape) * self._gains * self._inflation
        pulled = np.einsum("cvi,vij->cvj", rows, self._relative)
        for reference in np.unique(self._references[self._references >= 0]):
            rows[:, reference] += pulled[:, self._references == reference].sum(1)
        return rows[:, self._held]

    def spread(self, deviations: Array) -> Array:
        """Deviations of the joined variables as (variables, columns, n) loads."""
        loads = np.zeros((*self._held.shape, deviations.shape[1]))
        loads[self._held] = deviations
        loads[self._follows, 2] = loads[self._parents[self._follows], 2]
        return loads * self._inflation

    def principal(self, loads: Array, most: int) -> tuple[Array, int]:
        """The turn that sorts these directions by how much they are seen, and how many count."""
        seen = (self._gains[..., None] * self._seen(loads)).reshape(self._gains.size, -1)
        strengths, axes = np.linalg.eigh(seen.T @ seen)
        # The slopes of a ring are the same everywhere. Those of other factors are only probed.
        steady = all(part.has_ring() or part.rigid for part in self._problem.terms.mixture_parts)
        least = (
            _UNSEEN
            * len(self._problem.factors)
            * (1.0 if steady and not self._fixed.whole else 1e-6)
        )
        return axes[:, ::-1], min(int((np.cumsum(strengths) > least).sum()), most)

    def unseen(self, loads: Array) -> Array:
        """The variance that these directions add to each error."""
        variances = (self._seen(loads) ** 2).sum(2)
        variances[self._placed, :2] = variances[self._placed, :2].mean(1, keepdims=True)
        table = self._problem.terms.table
        added = self._squares * np.append(variances, 0.0)[self._rows[table.columns]]
        return np.add.reduceat(added, table.first_entry[:-1])

    def _seen(self, loads: Array) -> Array:
        return loads + self._relative @ loads[self._references]

    def _choose_references(self) -> Indices:
        """A block's pivot. For the fixed part, the first reference, unless a factor is absolute."""
        problem, index = self._problem, self._fixed.index

        def reference(variable: Variable) -> int:
            at = index[variable]
            return int(self._parents[at]) if self._follows[at] else at

        references = np.full(len(index), -1)
        if all(factor.is_relative() for factor in problem.factors):
            first = (
                problem.blocks[0].reference if problem.blocks else next(iter(problem.parents), None)
            )
            references[self._placed] = reference(first) if first else -1
        for block in problem.blocks:
            if block.pivot in index:
                references[[index[v] for v in (block.pivot, *block.members)]] = reference(
                    block.pivot
                )
        return references

    def _probe(self) -> tuple[Array, Array]:
        """The mean square of each entry of slope, and the root of their sum for each column."""
        problem = self._problem
        states = np.zeros((_PROBES, problem.size))
        proposals.draw(problem, states, problem.blocks, np.random.default_rng(0))
        for block, at in problem.columns.items():
            if block.polar and not (block.placing and block.placing.can_sample(block.pivot)):
                states[:, at.start + 1] /= proposals.WIDE
        values = problem.values(states)
        slopes = np.nan_to_num(problem.terms.errors(values, slopes=True).slopes)
        squares = np.median(slopes**2, 0) if problem.terms.custom.any() else (slopes**2).mean(0)
        sums = np.bincount(problem.terms.table.columns, squares, problem.width)
        nodes = sums[: 3 * len(problem.parents)].reshape(-1, 3)
        nodes[:, :2] = nodes[:, :2].mean(1, keepdims=True)
        for block in reversed(problem.blocks):
            if block.reference:  # A block turns with its reference, so the latents must hold that.
                arm = problem.pose(values, block.pivot) - problem.pose(values, block.reference)
                pull = sum(nodes[problem.starts[v] // 3, 0] for v in (block.pivot, *block.members))
                swing = np.median((arm[:, :2] ** 2).sum(1))
                nodes[problem.starts[block.reference] // 3] += pull * np.array([1.0, 1.0, swing])
        flat = np.zeros(self._held.size + 1)
        flat[self._rows] = sums
        gains = flat[:-1].reshape(self._held.shape)
        for variable, i in self._fixed.index.items():
            if self._follows[i] and variable in problem.starts:
                gains[self._parents[i], 2] += sums[problem.starts[variable] + 2]
        if self._fixed.whole:
            gains += _FAINT * gains.max() * self._held
        return squares, np.sqrt(gains)

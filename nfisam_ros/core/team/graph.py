"""Several graphs, each in a frame of its own, of which some variables are one and the same.

A tied variable is no unknown but a function of its source and of the two frames. So any factor on
a beacon also serves between two robots, with the other's antenna as its beacon.
"""

from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from nfisam_ros.core import geometry as se2
from nfisam_ros.core.batch.descent import descend, wider_losses
from nfisam_ros.core.batch.graph import Graph, Solution
from nfisam_ros.core.geometry import Array, Indices
from nfisam_ros.core.variables import Pose, Variable

Key = tuple[str, Variable]  # A part's name, and one of its variables.
Term = tuple[Key, int, complex]  # A coordinate, and what a unit of it adds to a lever's x + iy.

_DAMPING = np.array([10.0, 10.0, 1.0, 10.0]) ** -2  # It keeps a frame that nothing holds finite.
_JITTER = 1e-10  # A share of the diagonal.
_WIDE_ROUNDS = 3  # Of Gauss-Newton at each wider loss.
_DENSE = 200  # Neighbours from which a column is eliminated last.


class Part(NamedTuple):
    """A graph with its start, and the pose of its frame in the map."""

    graph: Graph
    values: Mapping[Variable, Array]
    motion: Array
    centre: Array  # The place in its frame about which that turns.
    is_fixed: bool = False  # Whether its frame is.


class Tie(NamedTuple):
    """A variable lies where the `source` is, or at the `lever` from a source that is a pose."""

    tied: Key
    source: Key
    has_z: bool = False
    lever: Sequence[float] = (0.0, 0.0, 0.0)
    terms: Sequence[Term] = ()


class TeamGraph:
    """Its columns are those of each graph in turn, and then x, y, turn and z of each frame.

    Each of the `aliases` is a variable, its source, and the coordinates that the two share.
    """

    def __init__(
        self,
        parts: Mapping[str, Part],
        ties: Sequence[Tie],
        aliases: Iterable[tuple[Key, Key, Sequence[int]]] = (),
    ) -> None:
        self.parts, self.ties = parts, ties
        ends = np.cumsum([part.graph.size for part in parts.values()]).tolist()
        self.spans = {
            name: slice(end - part.graph.size, end)
            for (name, part), end in zip(parts.items(), ends, strict=True)
        }
        self.frames = {name: ends[-1] + 4 * i + np.arange(4) for i, name in enumerate(parts)}
        self.size = ends[-1] + 4 * len(parts)
        pairs = [(self.columns(a)[i], self.columns(b)[i]) for a, b, own in aliases for i in own]
        self._aliases = np.array(pairs, int).reshape(-1, 2).T
        self._table = _TieTable(self)
        is_free, table = np.ones(self.size, bool), self._table
        is_free[[*self._aliases[0], *table.tied, *table.tied + 1, *table.extra[0]]] = False
        for name, part in parts.items():
            is_free[self.frames[name]] = not part.is_fixed
        if not any(part.is_fixed for part in parts.values()):  # A z counts from the first robot's.
            is_free[next(iter(self.frames.values()))[3]] = False
        self.free = np.flatnonzero(is_free)
        self.order: Indices | None = None  # Of the elimination, once one has been found.

    def columns(self, key: Key) -> Indices:
        """Those of a variable."""
        return self.spans[key[0]].start + self.parts[key[0]].graph.columns[key[1]]

    def start(self, motions: Mapping[str, Array] = {}) -> Array:
        """The parts' own, but for some frames."""
        x = np.zeros(self.size)
        for name, (graph, values, motion, centre, _) in self.parts.items():
            x[self.spans[name]] = np.concatenate([values[v] for v in graph.variables])
            x[self.frames[name]] = se2.compose(motions.get(name, motion), np.append(centre, [0, 0]))
        return self.tied(x)

    def tied(self, x: Array) -> Array:
        """With the tied coordinates worked out, in place. Any rows differ in their frames alone."""
        table = self._table
        place = table.places(x)[0]
        x[..., table.tied], x[..., table.tied + 1] = place.real, place.imag
        tied, source, own, other = table.extra
        x[..., tied] = x[..., source] + table.rises + x[..., other] - x[..., own]
        x[..., self._aliases[0]] = x[..., self._aliases[1]]
        return x

    def slopes(self, x: Array) -> sparse.csr_matrix:
        """Of all coordinates by the `free` ones."""
        entries = [(self.free, self.free, 1.0), (*self._aliases, 1.0), *self._table.slopes(x)]
        rows, columns, values = (
            np.concatenate([np.broadcast_arrays(*each)[i].ravel() for each in entries])
            for i in range(3)
        )
        return sparse.csc_matrix((values, (rows, columns)), (self.size,) * 2)[:, self.free].tocsr()

    @cached_property
    def prior_hessian(self) -> sparse.csr_matrix:
        """That of the graphs' priors, with the damping of the frames."""
        damping = sparse.diags(np.tile(_DAMPING, len(self.parts)))
        own = (part.graph.prior_hessian for part in self.parts.values())
        return sparse.block_diag([*own, damping], "csr")

    @cached_property
    def pattern(self) -> tuple[Indices, Indices]:
        """The columns of the slopes of all errors, and how many each row has."""
        tables = {name: part.graph.terms.table for name, part in self.parts.items()}
        columns = [table.columns + self.spans[name].start for name, table in tables.items()]
        widths = [np.diff(table.first_entry) for table in tables.values()]
        return np.concatenate(columns), np.concatenate(widths)

    def solve(self, x: Array, width: float = 1.0, rounds: int = 15) -> "TeamSolution":
        """Descend from a start. Robust losses begin `width` times as wide, and narrow in steps."""
        for wider in wider_losses(width):
            x = TeamSolution(self, x, wider).descended(_WIDE_ROUNDS).x
        return TeamSolution(self, x, 1.0).descended(rounds)


class _TieTable:
    """The ties' columns and constants. Places are complex numbers."""

    def __init__(self, graph: TeamGraph) -> None:
        ties, n, self._base = graph.ties, len(graph.ties), graph.size - 4 * len(graph.parts)
        self.tied, self._source = np.zeros((2, n), int)
        self._frames, self._centres = np.zeros((2, n), int), np.zeros((2, n), complex)
        shape = n, max((len(tie.terms) for tie in ties), default=0)
        self._terms, self._gains = np.zeros(shape, int), np.zeros(shape, complex)
        self._levers = np.array([complex(*tie.lever[:2]) for tie in ties], complex)
        self._turns = np.array([isinstance(tie.source[1], Pose) for tie in ties], int)
        centres = {name: complex(*part.centre) for name, part in graph.parts.items()}
        extra, rises = [], []  # Headings and heights, which simply add.
        for i, tie in enumerate(ties):
            tied, source = graph.columns(tie.tied), graph.columns(tie.source)
            own, other = graph.frames[tie.tied[0]], graph.frames[tie.source[0]]
            self.tied[i] = tied[0]
            self._source[i] = source[0]
            self._frames[:, i] = (own[0], other[0])
            self._centres[:, i] = centres[tie.tied[0]], centres[tie.source[0]]
            for j, (key, coordinate, gain) in enumerate(tie.terms):
                self._terms[i, j], self._gains[i, j] = graph.columns(key)[coordinate], gain
            if isinstance(tie.tied[1], Pose):
                extra.append((tied[2], source[2], own[2], other[2]))
                rises.append(0.0)
            if tie.has_z:
                extra.append((tied[-1], source[-1], own[3], other[3]))
                rises.append(tie.lever[2])
        self.extra, self.rises = np.array(extra, int).reshape(-1, 4).T, np.array(rises)

    def places(self, x: Array) -> tuple[np.ndarray, ...]:
        """In the tied ones' frames. The rest is what their slopes need."""
        first, (own, other) = x.reshape(-1, x.shape[-1])[0], (self._frames - self._base) // 4
        facing = np.exp(1j * self._turns * first[self._source + 2 * self._turns])
        lever = facing * (self._levers + (first[self._terms] * self._gains).sum(-1))
        source = first[self._source] + 1j * first[self._source + 1] + lever - self._centres[1]
        frames = x[..., self._base :]
        shifts, turns = frames[..., ::4] + 1j * frames[..., 1::4], np.exp(1j * frames[..., 2::4])
        back, forth = turns.conj()[..., own], turns[..., other]
        arm = forth * source
        seen = back * (shifts[..., other] + arm - shifts[..., own])
        return self._centres[0] + seen, seen, back, forth, arm, lever, facing

    def slopes(self, x: Array) -> list[tuple[Any, Any, Any]]:
        """As rows, columns and values."""
        _, seen, back, forth, arm, lever, facing = self.places(x)
        (own, other), source, turn = self._frames, self._source, back * forth
        by_column = [
            *(
                (at + i, 1j**i * gain)
                for i in (0, 1)
                for at, gain in ((source, turn), (other, back), (own, -back))
            ),
            (source + 2 * self._turns, 1j * turn * lever),
            (other + 2, 1j * back * arm),
            (own + 2, -1j * seen),
            *zip(self._terms.T, turn * facing * self._gains.T, strict=True),
        ]
        found: list[tuple[Any, Any, Any]] = [
            (self.tied + i, at, (gain / 1j**i).real) for at, gain in by_column for i in (0, 1)
        ]
        tied, *others = self.extra
        return found + [(tied, at, sign) for at, sign in zip(others, (1.0, -1.0, 1.0), strict=True)]


class TeamSolution:
    """The graphs linearised at `x`, with their robust losses `width` times as wide as they are."""

    def __init__(self, graph: TeamGraph, x: Array, width: float) -> None:
        self.graph, self.x, self._width = graph, graph.tied(x), width
        self.parts = {
            name: Solution(part.graph, x[graph.spans[name]], width)
            for name, part in graph.parts.items()
        }
        self.energy = sum(part.energy for part in self.parts.values())

    def descended(self, rounds: int) -> "TeamSolution":
        """After Gauss-Newton steps, each shortened until the energy falls."""
        return descend(self, lambda x: TeamSolution(self.graph, x, self._width), rounds, tries=4)

    def newton(self) -> tuple[Array, Array]:
        """The step, and the energy's gradient."""
        step, gradient = np.zeros((2, self.graph.size))
        own = [*(part.gradient for part in self.parts.values()), np.zeros(4 * len(self.parts))]
        gradient[self.graph.free] = np.concatenate(own) @ self._slopes
        step[self.graph.free] = -self._solve(gradient[self.graph.free, None])[:, 0]
        return step, gradient

    def motion(self, name: str) -> Array:
        """The pose of a part's frame in the map."""
        centre = np.append(-self.graph.parts[name].centre, [0.0, 0.0])
        return se2.compose(self.x[self.graph.frames[name]], centre)

    def in_map(self, name: str, variables: Sequence[Variable]) -> Array:
        """The (n, dim) values of some variables of one kind."""
        own = np.array([self.parts[name].values[variable] for variable in variables])
        return variables[0].moved(self.motion(name), own)[:, : own.shape[1]]

    def covariance(self, keys: Sequence[Key]) -> Array:
        """The joint one of some poses and beacons, along the map's axes."""
        blocks, graph = [], self.graph
        for name, variable in keys:
            own, frame = graph.columns((name, variable)), graph.frames[name]
            turn, rows = self.x[frame[2]], np.eye(variable.dim, variable.dim + 4)
            arm = se2.rotate(turn, self.x[own[:2]] - graph.parts[name].centre)
            rows[:2, :2], rows[:2, -4:-2] = se2.rotation(turn), np.eye(2)
            rows[:2, -2], rows[-1, -1] = se2.perpendicular(arm), variable.spatial
            rows[2:3, -2] = isinstance(variable, Pose)
            blocks.append((rows, np.append(own, frame)))
        chosen = self._slopes[np.concatenate([columns for _, columns in blocks])]
        slopes = sparse.block_diag([rows for rows, _ in blocks], "csr") @ chosen
        return np.asarray(slopes @ self._solve(slopes.T.toarray()))

    @cached_property
    def _slopes(self) -> sparse.csr_matrix:
        return self.graph.slopes(self.x)

    @cached_property
    def _factorization(self) -> Any:
        graph, parts = self.graph, self.parts.values()
        (columns, widths), slopes = graph.pattern, self._slopes
        entries = np.concatenate([part.jacobian.data for part in parts])
        entries *= np.repeat(np.concatenate([part.weights for part in parts]) ** 0.5, widths)
        starts = np.append(0, np.cumsum(widths))
        rows = sparse.csr_matrix((entries, columns, starts), (len(widths), graph.size)) @ slopes
        hessian = (rows.T @ rows + slopes.T @ (graph.prior_hessian @ slopes)).tocsr()
        hessian += sparse.diags(_JITTER * (hessian.diagonal() + 1))
        if graph.order is None:
            graph.order = _fill_reducing(hessian)
        return _cholesky(hessian[graph.order][:, graph.order], "NATURAL")

    def _solve(self, right: Array) -> Array:
        factorization, found = self._factorization, np.empty(right.shape)
        found[self.graph.order] = factorization.solve(right[self.graph.order])
        return found


def _cholesky(matrix: sparse.csr_matrix, order: str) -> Any:
    """SciPy has no sparse one, but without pivoting its LU is the same."""
    return splu(matrix.tocsc(), order, diag_pivot_thresh=0.0, options={"SymmetricMode": True})


def _fill_reducing(hessian: sparse.csr_matrix) -> Indices:
    """Minimum degree, which columns that nearly all others touch would make quadratic."""
    is_dense = np.diff(hessian.indptr) > _DENSE
    own = np.flatnonzero(~is_dense)
    order = np.argsort(_cholesky(hessian[own][:, own], "MMD_AT_PLUS_A").perm_c)
    return np.append(own[order], np.flatnonzero(is_dense))

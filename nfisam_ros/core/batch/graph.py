"""`Graph.solve`: from raw factors and a start to a mode, with its Hessian and its evidence."""

import copy
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from itertools import chain, pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import cho_solve
from scipy.sparse.csgraph import reverse_cuthill_mckee

from nfisam_ros.core.batch.arrowhead import Arrowhead, add_rows
from nfisam_ros.core.batch.descent import descend, wider_losses
from nfisam_ros.core.factors import Factor
from nfisam_ros.core.gaussian.clique import cholesky
from nfisam_ros.core.geometry import Array, Indices
from nfisam_ros.core.sampling.terms import Heat, Terms
from nfisam_ros.core.variables import Pose, Variable, Vector

Values = Mapping[Variable, Array]

_ROUNDS = 15  # Of Gauss-Newton at the true loss. Each wider loss gets a third as many.
_MANY = 128  # Columns whose arithmetic outweighs the rest of a step.


class Prior(NamedTuple):
    """All that the graph's factors leave out.

    `form` is quadratic in (the joined `variables` less `origin`, 1). Each of the `independent`
    variables also has (dim, 2) rows of a precision times a mean, and that precision.
    """

    variables: Sequence[Variable]
    origin: Array
    form: Array
    independent: Values
    # Variables that have been eliminated, their origin, and their step's gain on that of the form.
    eliminated: tuple[Sequence[Variable], Array, Array] = ((), np.zeros(0), np.zeros((0, 0)))

    def condensed(self, factors: Iterable[Factor]) -> "Prior":
        """Without the variables that no factor touches, if a large map brings many."""
        used = {variable for factor in factors for variable in factor.variables}
        gone = [variable for variable in self.variables if variable not in used]
        if sum(variable.dim for variable in gone) < _MANY:
            return self
        leaving = set(gone)
        is_gone = np.array([v in leaving for v in self.variables for _ in range(v.dim)] + [False])
        rows = [self.independent.get(v, np.zeros((v.dim, 2))) for v in gone]
        (shifts, precisions), origin = np.vstack(rows).T, self.origin[is_gone[:-1]]
        own, tied = (self.form[np.ix_(is_gone, each)] for each in (is_gone, ~is_gone))
        tied[:, -1] += precisions * origin - shifts
        gain = -cho_solve((cholesky(own + np.diag(precisions)), False), tied, check_finite=False)
        return Prior(
            [variable for variable in self.variables if variable in used],
            self.origin[~is_gone[:-1]],
            self.form[np.ix_(~is_gone, ~is_gone)] + tied.T @ gain,
            {v: self.independent[v] for v in self.independent if v not in leaving},
            (gone, origin, gain),
        )

    def completed(self, values: Values) -> Values:
        """With the likeliest values of the variables that have been eliminated."""
        gone, origin, gain = self.eliminated
        if not gone:
            return values
        step = np.concatenate([values[variable] for variable in self.variables]) - self.origin
        ends = np.cumsum([variable.dim for variable in gone])[:-1]
        own = np.split(origin + gain @ np.append(step, 1.0), ends)
        return {**values, **dict(zip(gone, own, strict=True))}


class Graph:
    """Factors, with columns for their variables: first the poses, in a band, and then the rest."""

    def __init__(self, factors: Sequence[Factor], prior: Prior) -> None:
        self.factors, self.prior, shared = factors, prior, set(prior.variables)
        used = chain.from_iterable(factor.variables for factor in factors)
        variables = dict.fromkeys(chain(used, prior.variables, prior.independent))
        poses = _banded([v for v in variables if _is_passing(v) and v not in shared], factors)
        self.variables: list[Variable] = list(dict.fromkeys([*poses, *variables]))
        ends = np.cumsum([variable.dim for variable in self.variables]).tolist()
        self.columns = {
            v: np.arange(end - v.dim, end) for v, end in zip(self.variables, ends, strict=True)
        }
        self.size, self.banded = ends[-1], sum(pose.dim for pose in poses)
        self.terms = terms = Terms(factors, self.columns)
        entries, starts = terms.table.columns, terms.table.first_entry[:-1]
        highest = np.maximum.reduceat(np.where(entries < self.banded, entries, 0), starts)
        self._width = int((highest - np.minimum.reduceat(entries, starts)).max(initial=0)) + 1
        self._shared = self.joined(prior.variables)
        self._diagonal = np.zeros((self.size, 2))
        for variable, rows in prior.independent.items():
            self._diagonal[self.columns[variable]] = rows
        # A density that counts with a power has that power of its normaliser too.
        self._constants = (1 - terms.counts) * [part.log_normalizer for part in terms.mixture_parts]
        self._scales: Array = np.ones(len(terms.row_parts))
        self._force: Array = np.zeros(self.size)

    def with_noise(self, scales: Array) -> "Graph":
        """With each row's sigma times its scale. An infinite one leaves its factor out."""
        changed = copy.copy(self)
        changed._scales = scales
        return changed

    def tilted(self, force: Array) -> "Graph":
        """With a constant force on each column."""
        changed = copy.copy(self)
        changed._force = force
        return changed

    def heat(self, width: float) -> tuple[Heat, float]:
        """With robust losses so many times as wide, and the constant of that energy."""
        terms, used = self.terms, np.isfinite(self._scales)
        scales = np.where(terms.noises[terms.row_parts] > 0, width, 1.0) * self._scales
        powers = np.bincount(terms.owners[terms.row_parts], ~used) == 0
        heat = terms.heat(np.where(used, scales**2 - 1, 0.0), powers)
        return heat, float(self._constants @ powers[terms.owners])

    def joined(self, variables: Iterable[Variable]) -> Indices:
        """The columns of several variables."""
        return np.concatenate([np.zeros(0, int), *(self.columns[v] for v in variables)])

    @cached_property
    def rows(self) -> dict[Factor, int]:
        """The first row of errors of each factor that is no mixture."""
        return dict(
            zip(self.terms.mixture_parts, self.terms.table.first_row.tolist(), strict=False)
        )

    def at(self, values: Values) -> "Solution":
        """At these values as they are."""
        return Solution(self, np.concatenate([values[v] for v in self.variables]), 1.0)

    def solve(self, start: Values, width: float = 1.0) -> "Solution":
        """Descend from a start. Robust losses begin `width` times as wide, and narrow in steps."""
        found = self.at(start)
        for wider in wider_losses(width):
            found = Solution(self, found.x, wider).descended(_ROUNDS // 3)
        return Solution(self, found.x, 1.0).descended(_ROUNDS)

    def prior_energy(self, x: Array) -> tuple[float, Array]:
        """And its gradient."""
        step = np.append(x[self._shared] - self.prior.origin, 1.0)
        (shifts, precisions), pull = self._diagonal.T, self.prior.form @ step
        gradient = precisions * x - shifts
        energy = step @ pull + (gradient**2 / np.where(precisions, precisions, np.inf)).sum()
        gradient[self._shared] += pull[:-1]
        return float(energy / 2 - self._force @ x), gradient - self._force

    @cached_property
    def prior_hessian(self) -> sparse.csr_matrix:
        """That of the `prior_energy`."""
        rows, columns = np.meshgrid(self._shared, self._shared, indexing="ij")
        entries = self.prior.form[:-1, :-1].ravel(), (rows.ravel(), columns.ravel())
        shared = sparse.csr_matrix(entries, (self.size, self.size))
        return shared + sparse.diags(self._diagonal[:, 1])

    def hessian(self, slopes: Array, weights: Array) -> Arrowhead:
        """Gauss-Newton's, with a weight for each row of errors."""
        banded, border, table = self.banded, self.size - self.banded, self.terms.table
        band, coupling = np.zeros((banded, self._width)), np.zeros((banded, border))
        band[:, 0], corner = self._diagonal[:banded, 1], np.diag(self._diagonal[banded:, 1])
        corner[np.ix_(self._shared - banded, self._shared - banded)] += self.prior.form[:-1, :-1]
        add_rows(band, coupling, corner, table.first_entry, table.columns, slopes, weights)
        return Arrowhead(band, coupling, corner)


class Solution:
    """A graph linearised at `x`, with its robust losses `width` times as wide as they are."""

    def __init__(self, graph: Graph, x: Array, width: float) -> None:
        self.graph, self.x, self._width, (heat, constant) = graph, x, width, graph.heat(width)
        found = graph.terms.errors(x[None], slopes=True)
        sums = graph.terms.sums(found, heat)
        self.errors: Array = found.errors[0]  # Whitened.
        self.weights: Array = sums.weights[0]
        self.pulls: Array = sums.pulls[0]  # The energy's slope by each error.
        self._slopes = found.slopes[0]
        energy, self._prior_gradient = graph.prior_energy(x)
        self.energy = constant + energy + float(sums.energies[0])

    @cached_property
    def values(self) -> dict[Variable, Array]:
        return {variable: self.x[own] for variable, own in self.graph.columns.items()}

    @cached_property
    def jacobian(self) -> sparse.csr_matrix:
        table = self.graph.terms.table
        parts = self._slopes, table.columns, table.first_entry
        return sparse.csr_matrix(parts, (len(self.errors), self.graph.size))

    @cached_property
    def hessian(self) -> Arrowhead:
        return self.graph.hessian(self._slopes, self.weights)

    @property
    def log_evidence(self) -> float:
        """Laplace's approximation, up to a constant of the prior."""
        volume = self.graph.size * np.log(2 * np.pi) - self.hessian.log_determinant
        return float(volume / 2 - self.energy)

    @cached_property
    def gradient(self) -> Array:
        """The energy's."""
        return np.asarray(self.jacobian.T @ self.pulls + self._prior_gradient)

    @cached_property
    def _newton_step(self) -> Array:
        return -self.hessian.solve(self.gradient[:, None])[:, 0]

    def descended(self, rounds: int) -> "Solution":
        """After Gauss-Newton steps, each shortened until the energy falls."""
        return descend(self, lambda x: Solution(self.graph, x, self._width), rounds, tries=4)

    def newton(self) -> tuple[Array, Array]:
        """The step, and the energy's gradient."""
        return self._newton_step, self.gradient

    def covariance_of_errors(self, rows: Indices) -> Array:
        """The posterior's, to first order."""
        slopes = self.jacobian[rows]
        return np.asarray(slopes @ self.hessian.solve(slopes.T.toarray()))

    def score(self, effects: Array) -> tuple[Array, Array]:
        """The likelihood of k further terms that add (rows, k) `effects` to the errors.

        With all else marginalised it is Gaussian. Returns its precision times mean, and precision.
        """
        weighted = effects * self.weights[:, None]
        shared = self.jacobian.T @ weighted
        shift = -self.pulls @ effects - self._newton_step @ shared
        return shift, effects.T @ weighted - shared.T @ self.hessian.solve(shared)

    def hessian_at(self, x: Array) -> Arrowhead:
        """With the slopes of another point, and the weights of this one."""
        slopes = self.graph.terms.errors(x[None], slopes=True).slopes[0]
        return self.graph.hessian(slopes, self.weights)

    def without(self, rows: np.ndarray) -> Array:
        """The Newton step that leaving some rows of errors out would cause."""
        hessian = self.graph.hessian(self._slopes, self.weights * ~rows)
        return hessian.solve((self.jacobian.T @ (self.pulls * rows))[:, None])[:, 0]


def log_odds(score: tuple[Array, Array], covariance: Array) -> float:
    """The Bayes factor for terms with this `score` and a Gaussian prior, against zeros."""
    shift, precision = score
    widened = np.eye(len(shift)) + covariance @ precision
    gain = shift @ np.linalg.solve(widened, covariance @ shift)
    return float(gain - np.linalg.slogdet(widened)[1]) / 2


def _is_passing(variable: Variable) -> bool:
    """Whether it belongs to one moment."""
    return isinstance(variable, Pose) or (isinstance(variable, Vector) and variable.is_past)


def _banded(poses: Sequence[Variable], factors: Iterable[Factor]) -> list[Variable]:
    """In an order that keeps the poses of each factor near each other."""
    number = {pose: i for i, pose in enumerate(poses)}
    scopes = ([number[v] for v in factor.variables if v in number] for factor in factors)
    links = np.array([pair for scope in scopes for pair in pairwise(scope)], int).reshape(-1, 2)
    joined = sparse.csr_matrix((np.ones(len(links)), links.T), (len(poses), len(poses)))
    return [poses[i] for i in reverse_cuthill_mckee(joined)] if poses else []

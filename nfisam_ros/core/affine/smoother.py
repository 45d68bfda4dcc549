"""The affine part of the Bayes tree: iSAM2 with fluid relinearisation and reweighting."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager

import numpy as np

from nfisam_ros.core.affine.clique import AffineFlow, Rows, dense, eliminate, quadratic_form
from nfisam_ros.core.affine.ordering import fill_reducing
from nfisam_ros.core.affine.state import State
from nfisam_ros.core.factors import Factor
from nfisam_ros.core.geometry import Array, Indices
from nfisam_ros.core.tree import BayesTree, Clique
from nfisam_ros.core.variables import Calibration, Pose, Variable

_FRONTALS = 12  # Cliques merge up to this size, where arithmetic starts to outweigh Python.
_ROUNDS = 10  # Of relinearisation in one update. The next update carries on.
_RECENT_UPDATES = 12  # Beacons stay at the root for so long after their last factor.


class Smoother:
    """A Gaussian over the variables in `state`, which the caller adds before their factors."""

    def __init__(self) -> None:
        self.state = State()
        self.tree: BayesTree[AffineFlow] = BayesTree(_FRONTALS)
        self.factors_of: dict[Variable, dict[Factor, None]] = {}
        self.newest: Variable | None = None
        self.refitted = 0  # Cliques fitted so far.
        self._columns: dict[Factor, Indices] = {}
        self._touched: dict[Variable, int] = {}
        self._updates = 0
        self._last_sweep = 0

    def __contains__(self, factor: Factor) -> bool:
        return factor in self._columns

    def update(
        self,
        new: Sequence[Factor],
        removed: Collection[Factor] = (),
        expected: Mapping[Factor, Array] | None = None,
    ) -> None:
        """Add and remove factors, and refit the affected cliques.

        A robust factor is weighted by its errors at the estimate, or by its `expected` ones
        where the estimate is yet to move towards it. A variable left with no factor goes.
        """
        self._updates += 1
        for factor in new:
            self._register(factor)
        for factor in removed:
            self._unregister(factor)
        if self._touched:
            horizon = self._updates - _RECENT_UPDATES
            self._touched = {v: at for v, at in self._touched.items() if at > horizon}
        top = self._refit(new, (), removed, expected or {})
        self._solve(reversed(top))
        # Sweeps of the whole tree grow rarer as it grows, so that their mean cost does not.
        due = self._updates - self._last_sweep > max(10, len(self.factors_of) // 8)
        if due or (np.abs(self.state.delta) > self.state.tolerance).any():
            self._relax(expected or {})

    def extend(self, pose: Pose, start: Factor) -> None:
        """Add a new pose with the one factor that places it."""
        self.newest = pose
        leaf = self.tree.hang(pose, start) if len(start.variables) > 1 else None
        if leaf is None:
            self.update([start])
            return
        self._register(start)
        leaf.density = self._fit(leaf, [self._linearize([start], {})])
        self.refitted += 1
        self._solve([leaf])

    @contextmanager
    def reading(self) -> Iterator[None]:
        """Undo what a query does to the estimate, so that no later update depends on queries."""
        delta = self.state.delta.copy()
        try:
            yield
        finally:
            self.state.delta = delta

    def _relax(self, expected: Mapping[Factor, Array]) -> None:
        """Carry the estimate to the leaves, and linearise again whatever has moved far."""
        self._last_sweep = self._updates
        self.solve()
        for turn in range(_ROUNDS):
            if not (np.abs(self.state.delta) > self.state.tolerance).any():
                break
            self._iterate(self.state.beyond(0.3), expected if turn < 3 else {})

    def converge(self, rounds: int = 20, share: float = 0.01) -> None:
        """Gauss-Newton on all factors, until steps are under this share of the tolerance."""
        self.solve()
        for _ in range(rounds):
            self._iterate(list(self.factors_of), {})
            if not (np.abs(self.state.delta) > share * self.state.tolerance).any():
                break

    def rebuild(
        self, new: Sequence[Factor], removed: Collection[Factor], expected: Mapping[Factor, Array]
    ) -> None:
        """Like `update`, but refit every clique, as is due after the state has changed frames."""
        old = self.factors()
        for factor in new:
            self._register(factor)
        for factor in removed:
            self._unregister(factor)
        self._refit(new, old, removed, expected)
        self._relax(expected)

    def factors(self) -> list[Factor]:
        """All factors, oldest first."""
        return list(self._columns)

    def solve(self) -> None:
        """Bring the estimate of every variable up to date."""
        self._solve(self.tree.top_down())

    def loadings(self, variables: Sequence[Variable], rows: Array) -> tuple[Indices, Array]:
        """Write `rows @ (joined variables - estimate)` as `W @ noise[columns]`: (columns, W).

        This visits only the cliques between those variables and the root.
        """
        path = list(self.tree.top_down(variables))
        self._solve(path)
        columns = np.concatenate([clique.density.frontal for clique in path])
        place = self._place(columns)
        work = np.zeros((len(columns), len(rows)))
        work[place[self.state.joined(variables)]] = rows.T
        stop = len(columns)
        for clique in reversed(path):
            flow = clique.density
            own = slice(stop - len(flow.frontal), stop)
            work[place[flow.separator]] += flow.gain.T @ work[own]
            work[own] = flow.root.T @ work[own]
            stop = own.start
        return columns, work.T

    def covariance(self, variables: Sequence[Variable]) -> Array:
        """The joint covariance of some variables."""
        weights = self.loadings(variables, np.eye(sum(v.dim for v in variables)))[1]
        return weights @ weights.T

    def innovations(self, factors: Sequence[Factor]) -> list[tuple[Array, Array]]:
        """For factors not yet added: their whitened errors, and the variance the state adds."""
        variables = list(dict.fromkeys(v for factor in factors for v in factor.variables))
        covariance = self.covariance(variables)
        place = self._place(self.state.joined(variables))
        found: dict[Factor, tuple[Array, Array]] = {}
        for group in _by_kind(factors).values():
            columns = np.array([self.state.joined(factor.variables) for factor in group])
            values = self.state.origin[columns] + self.state.delta[columns]
            errors, jacobian = group[0].linearize(np.array([f.parameters for f in group]), values)
            blocks = covariance[place[columns][:, :, None], place[columns][:, None, :]]
            variances = ((jacobian @ blocks) * jacobian).sum(-1)
            found.update(zip(group, zip(errors, variances, strict=True), strict=True))
        return [found[factor] for factor in factors]

    def posterior_errors(self, factors: Sequence[Factor]) -> tuple[Array, Array]:
        """The joint mean and covariance of the whitened errors of some factors of one kind."""
        variables = list(dict.fromkeys(v for factor in factors for v in factor.variables))
        columns, part = self.state.joined(variables), self._linearize(list(factors), {})
        rows = dense([part], self._place(columns), len(columns))
        weights = self.loadings(variables, rows[:, :-1])[1]
        return rows @ np.append(self.state.delta[columns], 1.0), weights @ weights.T

    def push(self, noise: Array, variables: Iterable[Variable] | None = None) -> None:
        """The downward pass: turn (columns, n) standard noise into deviations, in place."""
        for clique in self.tree.top_down(variables):
            flow = clique.density
            noise[flow.frontal] = (
                flow.root @ noise[flow.frontal] + flow.gain @ noise[flow.separator]
            )

    def quadratic_form(self, factors: Sequence[Factor], columns: Indices) -> Array:
        """Some of the factors, linearised, as a form over (the step in these columns, 1)."""
        rows = [self._linearize(group, {}) for group in _by_kind(factors).values()]
        place = self._place(columns)
        form = np.zeros((len(columns) + 1, len(columns) + 1))
        for part in rows:
            for start in range(0, len(part.errors), 256):
                piece = part[start : start + 256]
                used = np.unique(piece.columns)
                at = np.append(place[used], len(columns))
                form[np.ix_(at, at)] += quadratic_form([piece], self._place(used), len(used))
        return form

    def _register(self, factor: Factor) -> None:
        self._columns[factor] = self.state.joined(factor.variables)
        for variable in factor.variables:
            self.factors_of.setdefault(variable, {})[factor] = None
            if not isinstance(variable, Pose) and len(factor.variables) < _FRONTALS:
                self._touched[variable] = self._updates
            if factor.length < np.inf and not isinstance(variable, Calibration):
                self.state.note_length(variable, factor.length)

    def _unregister(self, factor: Factor) -> None:
        del self._columns[factor]
        for variable in factor.variables:
            del self.factors_of[variable][factor]
            if not self.factors_of[variable]:
                del self.factors_of[variable]
                self.state.remove(variable)

    def _iterate(self, variables: list[Variable], expected: Mapping[Factor, Array]) -> None:
        variables = self.state.relinearize(variables)
        stale = {factor: None for v in variables for factor in self.factors_of.get(v, ())}
        self._refit((), stale, (), expected)
        self.solve()

    def _refit(
        self,
        new: Sequence[Factor],
        stale: Iterable[Factor],
        removed: Collection[Factor],
        expected: Mapping[Factor, Array],
    ) -> list[Clique[AffineFlow]]:
        """The upward pass. All factors of a kind are linearised in one call."""
        last = {*self._touched, self.newest} if self.newest else set(self._touched)
        cliques = self.tree.update(
            new,
            lambda variables, scopes: fill_reducing(variables, scopes, last),
            stale=stale,
            removed=removed,
            last=last,
        )
        own = [_by_kind(clique.factors) for clique in cliques]
        groups: dict[object, list[Factor]] = defaultdict(list)
        for kinds in own:
            for kind, factors in kinds.items():
                groups[kind] += factors
        rows = {kind: self._linearize(factors, expected) for kind, factors in groups.items()}
        used = dict.fromkeys(rows, 0)
        for clique, kinds in zip(cliques, own, strict=True):
            parts = []
            for kind, factors in kinds.items():
                parts.append(rows[kind][used[kind] : used[kind] + len(factors)])
                used[kind] += len(factors)
            clique.density = self._fit(clique, parts)
        self.refitted += len(cliques)
        return cliques

    def _fit(self, clique: Clique[AffineFlow], rows: list[Rows]) -> AffineFlow:
        frontal, separator = self.state.joined(clique.frontals), self.state.joined(clique.separator)
        size = len(frontal) + len(separator)
        place = self._place(np.concatenate([frontal, separator]))
        form = quadratic_form(rows, place, size)
        for child in clique.children:
            at = np.append(place[child.density.separator], size)
            form[at[:, None], at] += child.density.message
        return eliminate(form, frontal, separator)

    def _linearize(self, factors: list[Factor], expected: Mapping[Factor, Array]) -> Rows:
        columns = np.array([self._columns[factor] for factor in factors])
        parameters = np.array([factor.parameters for factor in factors])
        errors, jacobian = factors[0].linearize(parameters, self.state.origin[columns])
        current = errors + np.einsum("nrw,nw->nr", jacobian, self.state.delta[columns])
        if expected:
            for i, factor in enumerate(factors):
                if factor in expected:
                    current[i] = expected[factor]
        scale = np.sqrt(factors[0].weights(parameters, current))
        return Rows(errors * scale, jacobian * scale[..., None], columns)

    def _solve(self, cliques: Iterable[Clique[AffineFlow]]) -> None:
        delta = self.state.delta
        for clique in cliques:
            flow = clique.density
            delta[flow.frontal] = flow.offset + flow.gain @ delta[flow.separator]

    def _place(self, columns: Indices) -> Indices:
        """The inverse of `columns`, undefined elsewhere."""
        place = np.empty(len(self.state.origin), int)
        place[columns] = np.arange(len(columns))
        return place


def _by_kind(factors: Iterable[Factor]) -> dict[object, list[Factor]]:
    groups: dict[object, list[Factor]] = defaultdict(list)
    for factor in factors:
        groups[type(factor), len(factor.variables), len(factor.parameters)].append(factor)
    return groups

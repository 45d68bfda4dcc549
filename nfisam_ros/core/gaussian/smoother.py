"""The Gaussian part of the Bayes tree: iSAM2 with fluid relinearisation and reweighting."""

from collections import defaultdict
from collections.abc import Collection, Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from itertools import chain
from typing import Any

import numpy as np

from nfisam_ros.core.batch.graph import Prior
from nfisam_ros.core.factors import Factor
from nfisam_ros.core.factors.base import Replacements, by_kind
from nfisam_ros.core.gaussian.clique import AffineFlow, Linearized, dense, eliminate, quadratic_form
from nfisam_ros.core.gaussian.ordering import fill_reducing
from nfisam_ros.core.gaussian.state import State
from nfisam_ros.core.geometry import Array, Indices
from nfisam_ros.core.journal import FAILURES
from nfisam_ros.core.tree import BayesTree, Clique, Draw
from nfisam_ros.core.variables import Point, Pose, Variable

_FRONTALS = 12  # Cliques merge up to this size, where arithmetic starts to outweigh Python.
_ROUNDS = 10  # Of relinearisation in one update. The next update carries on.
_FAR = 5.0  # Tolerances within which a step needs no new linearisation at once.
_WHOLE_MAP = 64  # More priors at once bring no beacon to the root, which would be one dense clique.
_RECENT_UPDATES = 12  # Beacons stay at the root for so long after their last factor.


class Smoother:
    """A Gaussian over the variables in `state`, which the caller adds before their factors."""

    def __init__(self) -> None:
        self.state = State()
        self.tree: BayesTree[AffineFlow] = BayesTree()
        self.factors_of: dict[Variable, dict[Factor, None]] = {}
        self.refitted = 0  # Cliques fitted so far.
        self._columns: dict[Factor, Indices] = {}
        self._kinds: dict[Factor, int] = {}
        self._kind_numbers: dict[Hashable, int] = {}
        self._dense: dict[Factor, tuple[Array, Linearized]] = {}  # Each at its latest origin.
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
        with self._undone_on_error(new):
            self._update(new, removed, expected or {})

    def _update(
        self, new: Sequence[Factor], removed: Collection[Factor], expected: Mapping[Factor, Array]
    ) -> None:
        self._updates += 1
        for factor in new:
            self._register(factor)
        for factor in removed:
            self._unregister(factor)
        if len(new) > _WHOLE_MAP and not any(isinstance(v, Pose) for f in new for v in f.variables):
            self._touched = {v: at for v, at in self._touched.items() if not isinstance(v, Point)}
        if self._touched:
            horizon = self._updates - _RECENT_UPDATES
            self._touched = {v: at for v, at in self._touched.items() if at > horizon}
        top = self._refit(new, (), removed, expected)
        self._solve(reversed(top))
        # Sweeps of the whole tree grow rarer as it grows, so that their mean cost does not.
        due = self._updates - self._last_sweep > max(10, len(self.factors_of) // 8)
        if due or (np.abs(self.state.delta) > self.state.tolerance).any():
            self._relax(expected)

    @contextmanager
    def _undone_on_error(self, new: Sequence[Factor] = ()) -> Iterator[None]:
        """Go back to the estimate and the factors of before. Removed factors stay removed.

        Priors and relative poses cannot wait as non-Gaussian factors, so they are first tried
        in a new tree.
        """
        origin, delta = self.state.origin.copy(), self.state.delta.copy()
        try:
            yield
        except FAILURES:
            if new and all(factor.rigid and factor in self for factor in new):
                self.state.origin, self.state.delta = origin.copy(), delta.copy()
                with suppress(*FAILURES):
                    self.eliminate_afresh()
                    return
            self.state.origin, self.state.delta = origin, delta
            for factor in filter(self.__contains__, new):
                self._unregister(factor)
            self.eliminate_afresh()
            raise

    def eliminate_afresh(self) -> None:
        """Make a new tree from the factors alone."""
        self.tree = BayesTree()
        self._solve(reversed(self._refit(self.factors(), (), (), {})))

    def extend(self, pose: Pose, start: Factor) -> None:
        """Add a new pose with the one factor that places it."""
        for variable in start.variables:
            if isinstance(variable, Pose):
                self._touched.pop(variable, None)
        self._touched[pose] = self._updates  # Each robot's newest pose stays at the root.
        leaf = self.tree.hang(pose, start) if len(start.variables) > 1 else None
        if leaf is None:
            self.update([start])
            return
        self._register(start)
        try:
            leaf.density = self._fit(leaf, [self._linearize([start], {})])
        except FAILURES:
            self.eliminate_afresh()
        else:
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
        with self._undone_on_error():
            for turn in range(rounds):
                self._iterate(list(self.factors_of), {}, reorder=turn == 0)
                if not (np.abs(self.state.delta) > share * self.state.tolerance).any():
                    break

    def rebuild(
        self,
        changed: Iterable[Variable],
        new: Sequence[Factor],
        removed: Collection[Factor],
        expected: Mapping[Factor, Array],
    ) -> None:
        """Like `update`, after the caller has moved the linearisation point of some variables."""
        stale = {factor: None for v in changed for factor in self.factors_of.get(v, ())}
        with self._undone_on_error(new):
            for factor in new:
                self._register(factor)
            for factor in removed:
                self._unregister(factor)
            self._refit(new, stale, removed, expected)
            self._relax(expected)

    def exchange(self, replacements: Replacements) -> None:
        """Put other factors of the same variables in the places of some. A refit must follow."""
        replacements = {
            old: new for old, new in replacements.items() if new is not old and old in self
        }
        if not replacements:
            return

        def exchanged(table: dict[Factor, Any]) -> dict[Factor, Any]:
            return dict(zip(map(replacements.get, table, table), table.values(), strict=True))

        self._columns, self._kinds = exchanged(self._columns), exchanged(self._kinds)
        for variable in {v for factor in replacements for v in factor.variables}:
            self.factors_of[variable] = exchanged(self.factors_of[variable])
        self.tree.exchange(replacements)

    def top(self, poses: Iterable[Variable]) -> tuple[list[Factor], Prior]:
        """The raw factors of the cliques from some poses to the root, and what the rest says."""
        cliques = dict.fromkeys(self.tree.top_down(poses))
        below = [child for clique in cliques for child in clique.children if child not in cliques]
        factors = [f for clique in cliques for f in clique.factors if not f.implied]
        fixed = [factor for factor in factors if factor.dense]
        scopes = [*(clique.separator for clique in below), *(f.variables for f in fixed)]
        shared = list(dict.fromkeys(chain.from_iterable(scopes)))
        columns, messages = self.state.joined(shared), [clique.density for clique in below]
        rows = [self._kept(factor) for factor in fixed]
        form = quadratic_form(rows, self._place(columns), len(columns), messages)
        beacons = (
            v for clique in cliques for v in clique.frontals if v in self.state.beacon_variables
        )
        own = {beacon: self.state.priors_of(beacon) for beacon in beacons}
        self._solve(cliques)
        raw = [factor for factor in factors if not factor.dense]
        return raw, Prior(shared, self.state.origin[columns], form, own)

    def move_to(self, values: Mapping[Variable, Array]) -> list[Variable]:
        """Take on an estimate of the tree's top. Returns the variables to `rebuild`."""
        state, columns = self.state, self.state.joined(values)
        state.delta[columns] = np.concatenate(list(values.values())) - state.origin[columns]
        self._solve(clique for clique in self.tree.top_down() if clique.frontals[0] not in values)
        changed = list(
            dict.fromkeys([*state.beyond(0.3), *(v for v in values if isinstance(v, Pose))])
        )
        columns = state.joined(changed)
        state.origin[columns], state.delta[columns] = state.values(changed), 0.0
        return changed

    def shift(self, columns: Indices, noise: Array) -> list[Variable]:
        """Follow some noise if it leads far, so that factors are linearised in the right mode.

        Returns the variables that have changed, for `rebuild`.
        """
        self.solve()
        step = np.zeros((len(self.state.origin), 1))
        step[columns, 0] = noise
        self.tree.sample(Draw(1, np.random.default_rng(0), step))
        if not (np.abs(step[:, 0]) > _FAR * self.state.tolerance).any():
            return []
        self.state.delta += step[:, 0]
        return self.state.relinearize(list(self.state.columns), widest=np.inf)

    def factors(self) -> list[Factor]:
        """All factors, oldest first."""
        return list(self._columns)

    def lately_used(self) -> list[Variable]:
        """The variables that the latest updates have brought factors for."""
        return [variable for variable in self._touched if variable in self.factors_of]

    def has_loops(self) -> bool:
        """Whether there are more factors than it takes to place each variable."""
        return len(self._columns) > len(self.factors_of)

    def solve(self, variables: Iterable[Variable] | None = None) -> None:
        """Bring the estimate of some variables, or of all, up to date."""
        self._solve(self.tree.top_down(variables))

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

    def deviations(self, variables: Sequence[Variable], noise: Array) -> Array:
        """The (joined variables, n) deviations that noise in the columns of `loadings` makes."""
        path = list(self.tree.top_down(variables))
        place = self._place(np.concatenate([clique.density.frontal for clique in path]))
        work, start = noise.copy(), 0
        for clique in path:
            flow = clique.density
            own = slice(start, start + len(flow.frontal))
            work[own] = flow.root @ work[own] + flow.gain @ work[place[flow.separator]]
            start = own.stop
        return work[place[self.state.joined(variables)]]

    def marginals(self, factors: Sequence[Factor]) -> Iterator[tuple[list[Factor], Array, Array]]:
        """For each kind of factor, the (n, width) means and the covariances of their variables."""
        variables = list(dict.fromkeys(v for factor in factors for v in factor.variables))
        covariance = self.covariance(variables)
        place = self._place(self.state.joined(variables))
        for group in by_kind(factors):
            columns = np.array([self.state.joined(factor.variables) for factor in group])
            values, at = self.state.origin[columns] + self.state.delta[columns], place[columns]
            yield group, values, covariance[at[:, :, None], at[:, None, :]]

    def errors(self, factors: Iterable[Factor]) -> dict[Factor, Array]:
        """The whitened errors of some of its factors at the estimate."""
        self.solve()
        found, estimate = dict[Factor, Array](), self.state.origin + self.state.delta
        for group in self._by_kind(factors).values():
            values = estimate[np.array([self._columns[factor] for factor in group])]
            parameters = np.array([factor.parameters for factor in group])
            found.update(zip(group, group[0].errors(parameters, values), strict=True))
        return found

    def posterior_errors(self, factors: Sequence[Factor]) -> tuple[Array, Array]:
        """The joint mean and covariance of the whitened errors of some factors of one kind."""
        variables = list(dict.fromkeys(v for factor in factors for v in factor.variables))
        columns, part = self.state.joined(variables), self._linearize(list(factors), {})
        rows = dense(part, self._place(columns), len(columns))
        weights = self.loadings(variables, rows[:, :-1])[1]
        return rows @ np.append(self.state.delta[columns], 1.0), weights @ weights.T

    def quadratic_form(self, factors: Sequence[Factor], columns: Indices) -> Array:
        """Some of the factors, linearised, as a form over (the step in these columns, 1)."""
        rows = [self._linearize(group, {}) for group in by_kind(factors)]
        return quadratic_form(rows, self._place(columns), len(columns))

    def _register(self, factor: Factor) -> None:
        self._columns[factor] = self.state.joined(factor.variables)
        numbers = self._kind_numbers
        self._kinds[factor] = numbers.setdefault(factor.batch_key(), len(numbers))
        for variable in factor.variables:
            self.factors_of.setdefault(variable, {})[factor] = None
            if not isinstance(variable, Pose) and len(factor.variables) < _FRONTALS:
                self._touched[variable] = self._updates
            if factor.length < np.inf and variable.in_plane:
                self.state.note_length(variable, factor.length)

    def _unregister(self, factor: Factor) -> None:
        del self._columns[factor], self._kinds[factor]
        self._dense.pop(factor, None)
        for variable in factor.variables:
            del self.factors_of[variable][factor]
            if not self.factors_of[variable]:
                del self.factors_of[variable]
                self.state.remove(variable)

    def _iterate(
        self, variables: list[Variable], expected: Mapping[Factor, Array], *, reorder: bool = False
    ) -> None:
        """One Gauss-Newton step. No factor is new, so the cliques can keep their shape."""
        variables = self.state.relinearize(variables)
        stale = chain.from_iterable(self.factors_of.get(v, ()) for v in variables)
        if reorder:
            self._refit((), stale, (), expected)
        else:
            self._fit_all(self.tree.affected(stale), expected)
        self.solve()

    def _refit(
        self,
        new: Sequence[Factor],
        stale: Iterable[Factor],
        removed: Collection[Factor],
        expected: Mapping[Factor, Array],
    ) -> list[Clique[AffineFlow]]:
        """Eliminate the affected top again, in a new order."""
        last = set(self._touched)
        cliques = self.tree.update(
            new,
            lambda variables, scopes: fill_reducing(variables, scopes, last),
            stale=stale,
            removed=removed,
            last=last,
            merge_up_to=_FRONTALS,
        )
        self._fit_all(cliques, expected)
        return cliques

    def _fit_all(self, cliques: list[Clique[AffineFlow]], expected: Mapping[Factor, Array]) -> None:
        """The upward pass. All factors of a kind are linearised in one call."""
        own = [self._by_kind(clique.factors) for clique in cliques]
        groups: dict[int, list[Factor]] = defaultdict(list)
        for kinds in own:
            for kind, factors in kinds.items():
                groups[kind] += factors
        rows = {
            kind: self._kept(factors[0]) if factors[0].dense else self._linearize(factors, expected)
            for kind, factors in groups.items()
        }
        used = dict.fromkeys(rows, 0)
        for clique, kinds in zip(cliques, own, strict=True):
            parts = []
            for kind, factors in kinds.items():
                parts.append(rows[kind].of(used[kind], used[kind] + len(factors)))
                used[kind] += len(factors)
            clique.density = self._fit(clique, parts)
        self.refitted += len(cliques)

    def _fit(self, clique: Clique[AffineFlow], rows: list[Linearized]) -> AffineFlow:
        frontal, separator = self.state.joined(clique.frontals), self.state.joined(clique.separator)
        place = self._place(np.concatenate([frontal, separator]))
        children = [child.density for child in clique.children]
        form = quadratic_form(rows, place, len(frontal) + len(separator), children)
        self.state.add_priors(form, frontal)
        return eliminate(form, frontal, separator)

    def _linearize(self, factors: list[Factor], expected: Mapping[Factor, Array]) -> Linearized:
        columns = np.array([self._columns[factor] for factor in factors])
        parameters = np.array([factor.parameters for factor in factors])
        errors, jacobian = factors[0].linearize(parameters, self.state.origin[columns])
        current = errors + np.einsum("nrw,nw->nr", jacobian, self.state.delta[columns])
        if expected:
            for i, factor in enumerate(factors):
                if factor in expected:
                    current[i] = expected[factor]
        weights, centres = factors[0].least_squares(parameters, current)
        scale = np.sqrt(weights) * (not factors[0].implied)
        errors, jacobian = (errors - centres) * scale, jacobian * scale[..., None]
        # One layout, or the kernel that adds them up would be compiled for each.
        return Linearized(np.ascontiguousarray(errors), np.ascontiguousarray(jacobian), columns)

    def _kept(self, factor: Factor) -> Linearized:
        """A dense factor, which is linearised again only if its origin has moved."""
        origin = self.state.origin[self._columns[factor]]
        if factor not in self._dense or not np.array_equal(origin, self._dense[factor][0]):
            rows = self._linearize([factor], {})
            self._dense[factor] = origin, rows._replace(known_forms=rows.forms())
        return self._dense[factor][1]

    def _by_kind(self, factors: Iterable[Factor]) -> dict[int, list[Factor]]:
        groups: dict[int, list[Factor]] = defaultdict(list)
        for factor in factors:
            groups[self._kinds[factor]].append(factor)
        return groups

    def _solve(self, cliques: Iterable[Clique[AffineFlow]]) -> None:
        for clique in cliques:
            clique.density.solve(self.state.delta)

    def _place(self, columns: Indices) -> Indices:
        """The inverse of `columns`, undefined elsewhere."""
        place = np.empty(len(self.state.origin), int)
        place[columns] = np.arange(len(columns))
        return place

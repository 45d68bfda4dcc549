"""The incremental Bayes tree of Kaess et al. (2012), generic over what a clique holds.

A clique is Gaussian or holds a flow. Either kind passes a message up, draws its frontals on the
way down, and has a log density.
"""

from collections.abc import Callable, Collection, Container, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import chain
from typing import Generic, Protocol, TypeVar

import numpy as np

from nfisam_ros.core.factors import Factor
from nfisam_ros.core.factors.base import Replacements
from nfisam_ros.core.geometry import Array
from nfisam_ros.core.variables import Variable


@dataclass
class Draw:
    """n joint samples on their way down the tree.

    The Gaussian cliques share the (columns, n) array `noise`. It starts as standard noise, flow
    cliques above them set its latent directions, and each turns its own columns into deviations.
    """

    n: int
    rng: np.random.Generator
    noise: Array = field(default_factory=lambda: np.zeros((0, 0)))
    values: dict[Variable, Array] = field(default_factory=dict)
    states: dict[object, Array] = field(default_factory=dict)  # Of flow cliques with latents.
    refine: bool = False


class Conditional(Protocol):
    """p(frontals | separator)."""

    def sample(self, draw: Draw) -> None:
        """Draw the frontals, given the separator."""

    def log_density(self, draw: Draw) -> Array:
        """Of each row's frontals, given its separator."""


Density = TypeVar("Density", bound=Conditional)
Scope = Sequence[Variable]
# Puts variables in elimination order, given the scope of each factor that joins them.
Ordering = Callable[[list[Variable], list[Scope]], list[Variable]]


@dataclass(eq=False)
class Clique(Generic[Density]):
    """p(frontals | separator), made from its own factors and its children's messages."""

    frontals: list[Variable]
    separator: list[Variable]
    factors: list[Factor]
    children: list["Clique[Density]"] = field(repr=False)
    parent: "Clique[Density] | None" = field(default=None, repr=False)
    density: Density = field(init=False, repr=False)


class BayesTree(Generic[Density]):
    """The cliques of a factor graph. The caller fits the densities of those that `update` makes."""

    def __init__(self) -> None:
        self.roots: list[Clique[Density]] = []
        self.clique_of: dict[Variable, Clique[Density]] = {}
        self._home: dict[Factor, Clique[Density]] = {}

    def update(
        self,
        new: Sequence[Factor],
        ordering: Ordering,
        *,
        stale: Iterable[Factor] = (),
        removed: Collection[Factor] = (),
        last: Collection[Variable] = (),
        merge_up_to: int = 0,
    ) -> list[Clique[Density]]:
        """Remove the affected top, eliminate it again, and reattach the untouched subtrees.

        The top holds the variables of the `new` factors and the cliques of the `stale` and
        `removed` ones. Returns the cliques that replace it, children before parents. No large
        clique is merged into that of the `last` variables, which the next update will refit.

        A child joins its parent if that adds no fill, as in the paper, or if the two have at most
        `merge_up_to` frontals together: a few large cliques cost less to fit than many small ones.
        """
        seeds = [self.clique_of[v] for f in new for v in f.variables if v in self.clique_of]
        seeds += [self._home[f] for f in stale]
        seeds += [self._home.pop(f) for f in removed]
        top = self._with_ancestors(seeds)
        orphans = [child for clique in top for child in clique.children if child not in top]
        factors = [f for clique in top for f in clique.factors if f in self._home] + list(new)
        for clique in top:
            clique.children = []  # Without the cycle, its memory is freed at once.
            for variable in clique.frontals:
                del self.clique_of[variable]
        scopes: list[Scope] = [f.variables for f in factors] + [o.separator for o in orphans]
        order = ordering(list(dict.fromkeys(chain.from_iterable(scopes))), scopes)
        cliques = self._eliminate(order, factors, orphans, last, merge_up_to)
        for clique in cliques:
            self.clique_of.update(dict.fromkeys(clique.frontals, clique))
            self._home.update(dict.fromkeys(clique.factors, clique))
            for child in clique.children:
                child.parent = clique
        self.roots = [root for root in self.roots if root not in top]
        self.roots += [clique for clique in cliques if not clique.separator]
        return cliques

    def exchange(self, replacements: Replacements) -> None:
        """Put other factors of the same variables in the places of some."""
        for clique in {self._home[factor] for factor in replacements}:
            clique.factors = [replacements.get(factor, factor) for factor in clique.factors]
        for old, new in replacements.items():
            self._home[new] = self._home.pop(old)

    def affected(self, stale: Iterable[Factor]) -> list[Clique[Density]]:
        """The cliques of some factors and their ancestors, children before parents."""
        return list(self._downwards(self._with_ancestors(map(self._home.__getitem__, stale))))[::-1]

    @contextmanager
    def undone_on_error(self) -> Iterator[None]:
        """Put the tree back as it was if an update, or the fit of its cliques, raises."""
        before = self.roots, dict(self.clique_of), dict(self._home)
        families = [(clique, clique.parent, clique.children) for clique in self.top_down()]
        try:
            yield
        except BaseException:
            self.roots, self.clique_of, self._home = before
            for clique, parent, children in families:
                clique.parent, clique.children = parent, children
            raise

    def sample(
        self,
        draw: Draw,
        variables: Iterable[Variable] | None = None,
        crown: Iterable[Conditional] = (),
    ) -> None:
        """The downward pass, to all cliques or to those of some variables.

        The `crown` holds flow cliques that are eliminated after the roots.
        """
        for flow in crown:
            flow.sample(draw)
        for clique in self.top_down(variables):
            clique.density.sample(draw)

    def hang(self, variable: Variable, factor: Factor) -> Clique[Density] | None:
        """Add a variable that has just one factor as a leaf, if a clique holds the factor's others.

        Such a leaf sends no message, so nothing else needs refitting.
        """
        separator = [v for v in factor.variables if v != variable]
        for parent in (self.clique_of[v] for v in separator if v in self.clique_of):
            if all(v in parent.frontals or v in parent.separator for v in separator):
                leaf: Clique[Density] = Clique([variable], separator, [factor], [], parent)
                parent.children.append(leaf)
                self.clique_of[variable] = self._home[factor] = leaf
                return leaf
        return None

    def cut_below(self, clique: Clique[Density]) -> list[Clique[Density]]:
        """Drop a clique's descendants and return them. This marginalises their frontals.

        Its density holds their messages, so no later update may eliminate it again.
        """
        dropped, clique.children = clique.children, []
        for below in dropped:  # The list grows as it is walked.
            dropped += below.children
            below.children = []  # Without the cycle, its memory is freed at once.
            for variable in below.frontals:
                del self.clique_of[variable]
            for factor in below.factors:
                self._home.pop(factor, None)
        return dropped

    def top_down(self, variables: Iterable[Variable] | None = None) -> Iterator[Clique[Density]]:
        """Parents before children: all cliques, or those from the roots to some variables."""
        if variables is None:
            return self._downwards(None)
        return self._downwards(self._with_ancestors(self.clique_of[v] for v in variables))

    def _downwards(self, wanted: Container[Clique[Density]] | None) -> Iterator[Clique[Density]]:
        stack = list(self.roots)
        while stack:
            clique = stack.pop()
            if wanted is None or clique in wanted:
                yield clique
                stack.extend(clique.children)

    @staticmethod
    def _with_ancestors(seeds: Iterable[Clique[Density]]) -> dict[Clique[Density], None]:
        found: dict[Clique[Density], None] = {}
        for seed in seeds:
            clique: Clique[Density] | None = seed
            while clique is not None and clique not in found:
                found[clique] = None
                clique = clique.parent
        return found

    def _eliminate(
        self,
        order: list[Variable],
        factors: list[Factor],
        orphans: list[Clique[Density]],
        last: Collection[Variable],
        merge_up_to: int,
    ) -> list[Clique[Density]]:
        """Symbolic elimination. Each factor and subtree goes to its first variable in `order`."""
        rank = {variable: i for i, variable in enumerate(order)}.__getitem__
        cliques: list[Clique[Density]] = [Clique([variable], [], [], []) for variable in order]
        joined: list[set[int]] = [{i} for i in range(len(order))]
        below: list[list[int]] = [[] for _ in order]
        for factor in factors:
            scope = list(map(rank, factor.variables))
            first = min(scope)
            cliques[first].factors.append(factor)
            joined[first].update(scope)
        for orphan in orphans:
            scope = list(map(rank, orphan.separator))
            cliques[min(scope)].children.append(orphan)
            joined[min(scope)].update(scope)
        merged = set()
        for i, clique in enumerate(cliques):
            for j in below[i]:
                child = cliques[j]
                no_fill = len(joined[j]) == len(joined[i]) - 1 + len(clique.frontals)
                no_fill = no_fill and (order[j] in last or order[i] not in last)
                if no_fill or len(child.frontals) + len(clique.frontals) <= merge_up_to:
                    clique.frontals = child.frontals + clique.frontals
                    clique.factors = child.factors + clique.factors
                    clique.children += child.children
                    merged.add(j)
                else:
                    child.separator = [order[k] for k in sorted(joined[j])]
                    clique.children.append(child)
            joined[i].discard(i)
            if joined[i]:
                parent = min(joined[i])
                joined[parent] |= joined[i]
                below[parent].append(i)
        return [clique for i, clique in enumerate(cliques) if i not in merged]

"""The Bayes tree's invariants, on random connected graphs."""

from collections import Counter

import networkx as nx
import numpy as np
import pytest

from nfisam_ros import Factor, Pose
from nfisam_ros.core.gaussian.ordering import fill_reducing
from nfisam_ros.core.tree import BayesTree


class Edge(Factor):
    def __init__(self, *numbers):
        self.variables = tuple(Pose(f"X{number}") for number in numbers)

    @staticmethod
    def errors(parameters, values):
        return values


def check(tree, factors):
    """Returns each clique's content, after checking it against the factors."""
    cliques = list(tree.top_down())
    assert Counter(f for clique in cliques for f in clique.factors) == Counter(factors)
    variables = {variable for factor in factors for variable in factor.variables}
    assert Counter(v for clique in cliques for v in clique.frontals) == Counter(variables)
    assert tree.clique_of == {v: clique for clique in cliques for v in clique.frontals}
    assert [root.separator for root in tree.roots] == [[]]
    below = {}
    for clique in reversed(cliques):
        scopes = [f.variables for f in clique.factors] + [c.separator for c in clique.children]
        assert set().union(*scopes) == {*clique.frontals, *clique.separator}
        assert all(set(scope) & set(clique.frontals) for scope in scopes)
        assert all(child.parent is clique for child in clique.children)
        below[clique] = set(clique.frontals).union(*(below[c] for c in clique.children))
        assert not below[clique] & set(clique.separator)
    return {c: (list(c.frontals), list(c.separator), list(c.factors)) for c in cliques}


@pytest.mark.parametrize("merge_up_to", [0, 4])
@pytest.mark.parametrize("seed", range(5))
def test_invariants_hold_through_updates_and_removals(seed, merge_up_to):
    rng, tree = np.random.default_rng(seed), BayesTree()

    def shuffled(variables, scopes):
        return [variables[i] for i in rng.permutation(len(variables))]

    spine, extras = [Edge(0)], []
    tree.update(spine, shuffled)
    for size in range(2, 50):
        spine.append(Edge(rng.integers(size - 1), size - 1))
        hung = rng.random() < 0.3 and tree.hang(spine[-1].variables[1], spine[-1])
        before = check(tree, spine + extras) if hung else check(tree, spine[:-1] + extras)
        new = [Edge(*rng.choice(size, min(size, rng.integers(1, 4)), replace=False))]
        removed = [extras.pop(rng.integers(len(extras)))] if extras and size % 3 == 0 else []
        stale = [spine[rng.integers(len(spine) - 1)]] if size % 4 == 0 else []
        extras += new
        made = tree.update(
            new + ([] if hung else spine[-1:]),
            shuffled,
            stale=stale,
            removed=removed,
            merge_up_to=merge_up_to,
        )
        after = check(tree, spine + extras)
        assert all(after[clique] == before[clique] for clique in after if clique not in made)
        assert all(made.index(c.parent) > i for i, c in enumerate(made) if c.parent)
        assert all(any(factor in clique.factors for clique in made) for factor in stale)


def test_a_loop_closure_widens_the_separator_below_it():
    """The example of Kaess et al. (2012): 1 to 3 are poses, and 4 and 5 beacons."""
    tree, order = BayesTree(), ["X4", "X5", "X1", "X2", "X3"]

    def ordering(variables, scopes):
        return sorted(variables, key=order.index)

    edges = [Edge(1), Edge(1, 2), Edge(2, 3), Edge(1, 4), Edge(2, 4), Edge(3, 5)]
    tree.update(edges, ordering)
    assert len(list(tree.top_down())) == 3
    assert tree.clique_of["X4"].separator == ["X2"]
    assert tree.clique_of["X4"].frontals == ["X4", "X1"]
    edges.append(Edge(1, 3))
    tree.update(edges[-1:], ordering)
    check(tree, edges)
    assert tree.clique_of["X4"].separator == ["X1", "X2"]


def test_a_variable_goes_with_its_last_factor():
    tree, edges = BayesTree(), [Edge(0), Edge(0, 1), Edge(1, 2)]
    tree.update(edges, lambda variables, scopes: variables)
    tree.update([], lambda variables, scopes: variables, removed=edges[-1:])
    check(tree, edges[:-1])


def test_the_ordering_keeps_the_separators_of_a_grid_small():
    side = 20
    edges = [
        Edge(*e) for e in nx.convert_node_labels_to_integers(nx.grid_graph((side, side))).edges
    ]
    tree = BayesTree()
    tree.update(edges, lambda variables, scopes: fill_reducing(variables, scopes, {"X0"}))
    check(tree, edges)
    assert tree.clique_of["X0"] in tree.roots
    # Row by row, nearly every variable would have a whole row in its separator.
    assert np.mean([len(tree.clique_of[v].separator) for v in tree.clique_of]) < side / 2

"""Either mode's Bayes tree as a list of cliques."""

from collections.abc import Iterable
from typing import Any, cast

from nfisam_ros.core.auto.policy import AutoPolicy
from nfisam_ros.core.inspection.clique import CliqueView
from nfisam_ros.core.inspection.flows import ConditionalFlow, LatentFlow
from nfisam_ros.core.journal import Journal
from nfisam_ros.core.paper.clique import CliqueSampler
from nfisam_ros.core.paper.policy import PaperPolicy
from nfisam_ros.core.policy import Policy
from nfisam_ros.core.tree import Clique


def densities(policy: Policy) -> list[object]:
    """Each clique's density. A fit makes a new one, so these tell later what has been refitted."""
    flows = policy.cliques.kept() if isinstance(policy, AutoPolicy) else []
    return [*flows, *[clique.density for clique in _breadth_first(policy)]]


def read_tree(policy: Policy, earlier: Iterable[object], journal: Journal) -> list[CliqueView]:
    """Parents come first. `earlier` are the `densities` before the last update.

    Flow cliques that updates have left waiting are fitted here and not kept. The `journal` takes
    the failures of those fits.
    """
    new = set(map(id, densities(policy))).difference(map(id, earlier))
    views = []
    if isinstance(policy, AutoPolicy):
        with policy.linearized.smoother.reading():
            flows = policy.cliques.current(journal)
        for c in flows:  # A component's frontal is a Gaussian variable too, in its own frame.
            separator = tuple(v for v in c.separator if v not in c.frontals)
            views.append(
                CliqueView(tuple(c.frontals), separator, None, id(c) in new, LatentFlow(c))
            )
    index: dict[Clique[Any] | None, int] = {}
    for clique in _breadth_first(policy):
        index[clique], density = len(views), clique.density
        flow = ConditionalFlow(density) if isinstance(density, CliqueSampler) else None
        names = tuple(clique.frontals), tuple(clique.separator)
        views.append(CliqueView(*names, index.get(clique.parent), id(density) in new, flow))
    return views


def _breadth_first(policy: Policy) -> list[Clique[Any]]:
    is_auto = isinstance(policy, AutoPolicy)
    owner = (
        cast(AutoPolicy, policy).linearized.smoother if is_auto else cast(PaperPolicy, policy).graph
    )
    cliques: list[Clique[Any]] = list(owner.tree.roots)
    for clique in cliques:  # The list grows as it is walked.
        cliques += clique.children
    return cliques

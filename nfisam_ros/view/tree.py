"""The Bayes tree as a diagram."""

from collections.abc import Sequence
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from nfisam_ros.core.inspection.clique import CliqueView
from nfisam_ros.view.picture import literal
from nfisam_ros.view.style import INK, MUTED, PALETTE

_FILLS = {"gaussian": "#dcebf5", "flow": "#fdeccb"}
_PER_LINE, _MOST_NAMES = 4, 12
_COLUMN, _ROW = 2.4, 0.95  # Inches.


def draw_tree(axes: Axes | None, cliques: Sequence[CliqueView], most: int) -> Axes:
    """The first `most` cliques, each as "frontals : separator". Parents must come first."""
    shown = cliques[:most]
    places, links = _layout(shown)
    width, depth = (max((at[i] for at in places), default=0) + 1 for i in (0, 1))
    if axes is None:
        size = max(_COLUMN * width, 5.0), _ROW * depth + 0.8
        axes = Figure(figsize=size, dpi=110, constrained_layout=True).add_subplot()
    for above, below, style in links:
        axes.plot(*zip(places[above], places[below], strict=True), style, color=MUTED, zorder=1)
    for clique, (x, y) in zip(shown, places, strict=True):
        box = {"boxstyle": "round,pad=0.4", **_look(clique.kind, clique.retrained)}
        text = _lines(clique.frontals) or "latents only"
        text += f"\n: {_lines(clique.separator)}" * bool(clique.separator)
        axes.text(x, y, text, ha="center", va="center", size=8, color=INK, bbox=box, usetex=False)
    keys = [Patch(label=kind, **_look(kind, False)) for kind in _FILLS]
    keys.append(Patch(label="retrained", **_look("", True)))
    axes.legend(handles=keys, loc="upper center", bbox_to_anchor=(0.5, 0), ncol=3, frameon=False)
    if len(shown) < len(cliques):
        axes.set_title(f"The top {len(shown)} of {len(cliques):,} cliques", size=10, color=INK)
    axes.set(xlim=(-0.5, width - 0.5), ylim=(depth - 0.5, -0.5))
    axes.set_axis_off()
    return axes


def _layout(
    cliques: Sequence[CliqueView],
) -> tuple[list[tuple[float, float]], list[tuple[int, int, str]]]:
    """Each clique's column and row, and the lines between cliques with their styles."""
    crown = [
        i for i, c in enumerate(cliques) if c.parent is None and (c.separator or not c.frontals)
    ]
    rows, children = dict.fromkeys(crown, 0), {i: list[int]() for i in range(len(cliques))}
    links, root_of = [], dict[int, int]()
    for i, clique in enumerate(cliques):
        if clique.parent is not None:
            rows[i], root_of[i] = rows[clique.parent] + 1, root_of[clique.parent]
            children[clique.parent].append(i)
            links.append((clique.parent, i, "-"))
        elif i not in crown:
            rows[i], root_of[i] = int(bool(crown)), i
    leaves = dict.fromkeys(root_of, 1)
    for i in reversed(root_of):
        leaves[i] = sum(leaves[child] for child in children[i]) or 1
    roots = [i for i, root in root_of.items() if i == root]
    left, width = {}, 0
    for i in roots:
        left[i], width = width, width + leaves[i]
    for i in root_of:
        start = left[i]
        for child in children[i]:
            left[child], start = start, start + leaves[child]
    margin = (width - len(crown)) / 2
    columns = {i: left[i] + (leaves[i] - 1) / 2 + max(-margin, 0) for i in root_of}
    columns |= {i: place + max(margin, 0) for place, i in enumerate(crown)}
    homes = {name: root for i, root in root_of.items() for name in cliques[i].frontals}
    for i in crown:
        names = (*cliques[i].frontals, *cliques[i].separator)
        touched = {homes[name] for name in names if name in homes} or set(roots[:1])
        links += [(i, root, "--") for root in sorted(touched)]
    return [(columns[i], rows[i]) for i in range(len(cliques))], links


def _look(kind: str, retrained: bool) -> dict[str, Any]:
    edge = PALETTE[1] if retrained else MUTED
    return {"facecolor": _FILLS.get(kind, "white"), "edgecolor": edge, "linewidth": 1 + retrained}


def _lines(names: Sequence[str]) -> str:
    words = [literal(name) for name in names]
    if len(words) > _MOST_NAMES:
        words[_MOST_NAMES - 1 :] = [f"+{len(words) - _MOST_NAMES + 1}"]
    return "\n".join(", ".join(words[i : i + _PER_LINE]) for i in range(0, len(words), _PER_LINE))

"""The public functions for graphs, saved maps and plots."""

import re
import subprocess
import sys
from io import BytesIO
from pathlib import Path

import numpy as np
import pytest
from graph_tools import flat, loop

from nfisam_ros import (
    AmbiguousRange,
    Bearing,
    Distance,
    Huber,
    InputError,
    Mixture,
    Point,
    PointPrior,
    Pose,
    PosePrior,
    Range,
    RelativePose,
    Solver,
    SpatialPose,
    plot_samples,
    plot_tree,
    read_graph,
    read_map,
    robust,
    write_graph,
)
from nfisam_ros.core.factors.relative_point import RelativePoint

ROOT = Path(__file__).parents[2]
X0, X1, A, B = Pose("X0"), Pose("X1"), Point("tür,1;a#b"), Point("1.234")
NOISE = np.array([[2, 0.1, 0], [0.1, 1, 0], [0, 0, 1e-7]]) / 3
START, RING = PosePrior(X0, (1.234, 0, 0), NOISE), Range(X0, A, 5.125, 0.1)
BOTH = [
    START,
    RING,
    RelativePose(X1, X0, (np.pi, -1e-9, 4.0), NOISE),
    PointPrior(B, (3, 4), NOISE[:2, :2]),
    Distance(A, B, 1 / 3, 0.7),
    Distance(X0, X1, 2, 0.3),
]
FG = [Bearing(X0, X1, -1, 0.1), Bearing(X1, A, 1, 0.1), AmbiguousRange(X0, [B, A], 3, 1, [1, 2])]
SEEN = RelativePoint(X0, A, np.ones(2), NOISE[:2, :2])


def assert_same(found, factors):
    for a, b in zip(found, factors, strict=True):
        assert (type(a), a.variables) == (type(b), b.variables)
        assert list(map(type, a.variables)) == list(map(type, b.variables))
        np.testing.assert_allclose(a.parameters, b.parameters, rtol=1e-14)
        assert_same(getattr(a, "factors", ()), getattr(b, "factors", ()))


@pytest.mark.parametrize(
    ("name", "factors"),
    [("a.fg", [*BOTH, *FG, Mixture([*BOTH, *FG], range(9))]), ("a.pyfg", [*BOTH, SEEN])],
)
def test_a_written_graph_reads_the_same(tmp_path, name, factors):
    write_graph(tmp_path / name, iter(factors))
    assert_same(read_graph(tmp_path / name).factors, factors)


def test_times_are_kept(tmp_path):
    write_graph(tmp_path / "a.pyfg", BOTH, times={"X0": 1.5e9, "X1": 1.5e9 + 0.1})
    assert read_graph(tmp_path / "a.pyfg").times == {X0: 1.5e9, X1: 1.5e9 + 0.1}


class Own(Range):
    pass


@pytest.mark.parametrize(
    ("suffix", "factor", "words"),
    [
        ("fg", robust(RING, Huber()), "the Robust on X0"),
        ("fg", Own(X0, A, 1, 1), "the Own on X0"),
        ("fg", Range(X0, B, 1, 1, antenna=(1, 0)), "Range on X0 1.234 .* antenna"),
        ("pyfg", Range(X0, B, 1, 1, height=1), "Range on X0 1.234 .* height"),
        ("fg", Mixture([Range(X0, B, 1, 1, outliers=0.1)]), "Range on X0 1.234 .* outliers"),
        ("fg", Range(X0, B, -1, 1), "Range on X0 1.234 .* positive"),
        ("fg", Distance(B, X0, 1, 1), "Distance on 1.234 X0"),
        ("fg", PosePrior(SpatialPose("Z1"), np.zeros(4), np.eye(4)), "PosePrior on Z1 .* planar"),
        ("fg", Mixture([Mixture([RING])]), "another mixture"),
        ("fg", SEEN, "only .pyfg"),
        ("pyfg", FG[0], "Bearing on X0 X1 .* only .fg"),
        ("fg", PosePrior(Pose("home"), (0, 0, 0), NOISE), "'home' needs a name"),
        ("fg", PosePrior(Pose("X00"), (0, 0, 0), NOISE), "X00 cannot be written"),
        ("fg", "X0", "no factor"),
        *(
            ("fg", Range(X0, Point(name), 1, 1), "cannot hold the name")
            for name in ("", "front door", "a\nb", "#1", 'a"', "a|b", "weights", "a\u200b")
        ),
    ],
)
def test_what_the_format_cannot_hold_is_refused(tmp_path, suffix, factor, words):
    with pytest.raises(InputError, match=words) as caught:
        write_graph(tmp_path / f"a.{suffix}", [START, factor])
    assert "\n" not in str(caught.value) and not list(tmp_path.iterdir())


def test_the_manuals_map_is_read(tmp_path):
    text = re.search(r"```json\n(.*?)```", (ROOT / "docs/files.md").read_text(), re.S)[1]
    (tmp_path / "map.json").write_text(text)
    saved = read_map(tmp_path / "map.json")
    assert saved.placed
    for name, place in saved.placed.items():
        assert f'"{name}"' in text and np.array_equal(saved.beacons[name].modes[0].mean, place)


def test_plots_show_the_samples_and_keep_names_as_text():
    beacon, solver = Point(r"$\nosuch$"), Solver()
    solver.update([START, Range(X0, beacon, 5, 0.1)])
    samples = solver.sample(200)
    for given in samples, {str(name): rows for name, rows in samples.items()}:
        axes = plot_samples(given, trajectory=solver.trajectory())
        poses, cloud = (each.get_offsets() for each in axes.collections)
        assert np.array_equal(poses, samples[X0][:, :2]) and np.array_equal(cloud, samples[beacon])
    tree = plot_tree(solver.tree())
    assert [text.get_text() for text in tree.texts] == ["\\$\\nosuch\\$\n: X0", "X0"]
    assert [line.get_linestyle() for line in tree.lines] == ["--"]
    for each in axes, tree:
        each.figure.savefig(BytesIO(), dpi=30)  # As a formula, the name would raise.


def test_a_large_tree_is_cut_and_no_cliques_overlap():
    solver = Solver()
    solver.update(flat(loop()[0]))
    cliques = solver.tree()
    axes = plot_tree(cliques)
    assert len({text.get_position() for text in axes.texts}) == len(cliques) > 2
    assert len(axes.lines) == len(cliques) - 1
    assert plot_tree(cliques, most=2).get_title() == f"The top 2 of {len(cliques)} cliques"
    assert not plot_tree(Solver().tree()).texts and not plot_samples({}).collections


@pytest.mark.parametrize(
    "mistake",
    [
        lambda: plot_samples(Solver()),
        lambda: plot_samples({A: np.ones((5, 3))}),
        lambda: plot_samples({"A": "text"}),
        lambda: plot_samples({}, "out.png"),
        lambda: plot_samples({}, trajectory={X0: np.ones((5, 3))}),
        lambda: plot_tree(Solver()),
        lambda: plot_tree([], most=0),
        lambda: write_graph("unwritten.fg", []),
        lambda: write_graph("unwritten.fg", [START], times={X0: 0}),
        lambda: write_graph("unwritten.pyfg", [START], times={}),
    ],
)
def test_a_mistake_gets_its_cause_and_cure(mistake):
    with pytest.raises(InputError, match=r"^[^\n]+; [^\n]+$"):
        mistake()


def test_the_solver_and_the_files_load_no_plotting():
    code = "import sys; from nfisam_ros import Solver, read_map; print('matplotlib' in sys.modules)"
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, cwd=ROOT)
    assert run.stdout == "False\n"

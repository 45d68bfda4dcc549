"""The library's page names everything that is public, and the example script runs."""

import ast
import dataclasses
import inspect
import re
import runpy
import sys
from pathlib import Path

import numpy as np
import pytest
from matplotlib.image import imread

import nfisam_ros
from nfisam_ros.core import results
from nfisam_ros.core.inspection.clique import CliqueView
from nfisam_ros.io.graphs.graph import Graph

ROOT = Path(__file__).parents[2]
PAGE = re.sub(r"```.*?```", "", (ROOT / "docs/library.md").read_text(), flags=re.S)
EXAMPLE = ROOT / "examples/paper_figures.py"
RESULTS = "Update Beacon Mode Association MixtureWeights Marginal"


def missing(name, member, text):
    """The name if the text lacks it, or else those arguments that its stated call lacks."""
    calls = re.findall(rf"`{name}(\([^`]*\))?`", text)
    if not calls:
        return [name]
    if not inspect.isfunction(member):
        return []
    stated = set(re.findall(r"\w+", " ".join(calls))) | {"self"}
    return [
        f"{name}({each})" for each in inspect.signature(member).parameters if each not in stated
    ]


def members(kind):
    fields = [f.name for f in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    found = dict.fromkeys(fields) | dict(vars(kind))
    return {name: member for name, member in found.items() if not name.startswith("_")}


@pytest.mark.parametrize("name", nfisam_ros.__all__)
def test_every_public_name_and_argument_is_there(name):
    public = getattr(nfisam_ros, name)
    assert missing(name, public.__init__ if inspect.isclass(public) else public, PAGE) == []


@pytest.mark.parametrize(
    "kind", [nfisam_ros.Solver, CliqueView, Graph, *(getattr(results, n) for n in RESULTS.split())]
)
def test_every_method_and_field_is_there(kind):
    own_row = re.search(rf"^\| `{kind.__name__}` \|.*", PAGE, re.M)
    text = own_row[0] if own_row else PAGE
    assert members(kind)
    assert [gap for name, each in members(kind).items() for gap in missing(name, each, text)] == []


def test_a_gap_is_found():
    assert missing("sample", lambda n, thin: None, PAGE) == ["sample(thin)"]
    assert missing("smooth", None, PAGE) == ["smooth"]


def test_the_example_draws_both_figures_with_public_names(tmp_path, monkeypatch):
    nodes = ast.walk(ast.parse(EXAMPLE.read_text()))
    ours = [n for n in nodes if isinstance(n, ast.ImportFrom) and "nfisam_ros" in n.module]
    assert [node.module for node in ours] == ["nfisam_ros"]
    monkeypatch.setattr(sys, "argv", ["example", "--out", str(tmp_path), "--updates", "2"])
    runpy.run_path(str(EXAMPLE), run_name="__main__")
    for name in "synthetic.png", "plaza1.png":
        colours = imread(tmp_path / name)[..., :3]
        assert (np.ptp(colours, axis=-1) > 0.2).mean() > 0.002  # The beacons' samples.

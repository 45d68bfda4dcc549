"""Imports point one way, and each outside library stays in its layer."""

import ast
import subprocess
import sys
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "nfisam_ros"
# A layer may import only from lower ranks.
RANKS = {
    "errors": 0,
    "settings": 1,
    "core": 1,
    "sensors": 1.5,
    "frontend": 2,
    "simulator": 2.5,
    "io": 3,
    "view": 3,
    "library": 4,
    "publishing": 4,
    "runs": 5,
    "cli": 6,
    "node": 6,
    "__main__": 7,
}
ONLY_IN = {
    "rclpy": {"node"},
    "rosbags": {"io"},
    "matplotlib": {"view"},
    "torch": {"core"},
    "threading": {"library", "node"},
    "gtsam": set(),
    "evo": set(),
    "pickle": set(),
}


def imports(source, module):
    """Every name that a module imports, also inside functions, as a dotted path."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = module.split(".")[: -node.level] if node.level else []
            base += [node.module] if node.module else []
            yield from (".".join([*base, alias.name]) for alias in node.names)


def faults(source, module):
    layer = module.split(".")[1]
    for name in imports(source, module):
        top, target = [*name.split("."), ""][:2]
        if top != "nfisam_ros":
            allowed = layer in ONLY_IN.get(top, {layer})
        elif target in RANKS:
            allowed = target == layer or RANKS[target] < RANKS[layer]
        else:
            allowed = target == "__version__" or layer == "node"  # The generated messages.
        if not allowed:
            yield f"{module} imports {name}"


def modules():
    for path in sorted(PACKAGE.rglob("*.py")):
        if path != PACKAGE / "__init__.py":
            parts = path.relative_to(PACKAGE.parent).with_suffix("").parts
            yield ".".join(parts), path.read_text(encoding="utf-8")


def test_imports_point_one_way():
    assert [fault for module, source in modules() for fault in faults(source, module)] == []


def test_modules_import_no_cycle():
    sources = dict(modules())
    graph = {
        module: {
            target
            for name in imports(source, module)
            for target in (name, name.rpartition(".")[0])
            if target in sources
        }
        for module, source in sources.items()
    }
    assert set(TopologicalSorter(graph).static_order()) == set(sources)


@pytest.mark.parametrize(
    ("module", "source"),
    [
        ("nfisam_ros.core.tree", "from nfisam_ros.io.graphs.graph import read_graph"),
        ("nfisam_ros.core.tree", "def f():\n    import nfisam_ros.frontend.robot.mapper"),
        ("nfisam_ros.core.tree", "from ..settings import Settings"),
        ("nfisam_ros.core.tree", "from nfisam_ros import Solver"),
        ("nfisam_ros.view.page", "from nfisam_ros import io"),
        ("nfisam_ros.io.logs.opening", "import rclpy.node"),
    ],
)
def test_a_wrong_import_is_found(module, source):
    assert len(list(faults(source, module))) == 1


def test_help_loads_no_numerical_library():
    command = [sys.executable, "-X", "importtime", "-m", "nfisam_ros", "--help"]
    run = subprocess.run(command, capture_output=True, text=True, check=True, cwd=PACKAGE.parent)
    loaded = {line.split("|")[-1].strip().split(".")[0] for line in run.stderr.splitlines()}
    assert "nfisam_ros" in loaded and "replay" in run.stdout
    assert not loaded & {"numpy", "torch", "numba", "matplotlib", "yaml", "rclpy"}

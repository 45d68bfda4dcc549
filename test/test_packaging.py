"""What builds, installs and checks the package agrees with the package."""

import os
import re
import subprocess
import sys
from configparser import ConfigParser
from pathlib import Path
from xml.etree import ElementTree

import pytest
import yaml

ROOT = Path(__file__).parents[1]
# Stands in for an environment's Python. It has no torch, and its pip is talkative.
PYTHON = """#!/bin/sh
[ "$3" = pip ] || exit 1
echo "Collecting $5"; echo "  Downloading it"; echo "Collecting its dependency"
[ "$5" != broken ] || { echo "ERROR: No matching distribution" >&2; exit 1; }
"""


def test_each_path_in_the_workflow_exists():
    workflow = yaml.safe_load((ROOT / ".github/workflows/ros.yml").read_text())
    checkout, *steps = workflow["jobs"]["colcon"]["steps"]
    scripts = "\n".join(step["run"] for step in steps)
    paths = re.findall(rf"{checkout['with']['path']}/(\S+)", scripts)
    assert len(paths) >= 2
    subprocess.run(["bash", "-c", f"ls -d {' '.join(paths)}"], cwd=ROOT, check=True)


def test_each_imported_package_is_declared():
    config = ConfigParser()
    config.read(ROOT / "setup.cfg")
    from_pip = re.findall(
        r"(?m)^(?:python-|py(?=yaml))?(\w+)", config["options"]["install_requires"]
    )
    package = ElementTree.parse(ROOT / "package.xml").getroot()
    from_ros = [each.text for each in package if each.tag in ("depend", "exec_depend")]
    files = [*ROOT.glob("nfisam_ros/**/*.py"), *ROOT.glob("launch/*.py")]
    source = "\n".join(file.read_text("utf-8") for file in files)
    used = set(re.findall(r"(?m)^ *(?:import|from(?= \S+ import)) (\w+)", source))
    standard = {*sys.stdlib_module_names, "compression"}  # That is new in Python 3.14.
    assert used - standard - {*from_pip, *from_ros} == {"nfisam_ros"}


def test_the_launch_files_load_nothing_that_the_systems_python_lacks():
    source = "\n".join(file.read_text("utf-8") for file in ROOT.glob("launch/*.py"))
    source += (ROOT / "nfisam_ros/node/launching.py").read_text("utf-8")
    own = set(re.findall(r"from (nfisam_ros\S*) import", source)) - {"nfisam_ros.node.launching"}
    command = [sys.executable, "-c", f"import sys, {', '.join(own)}; print(*sys.modules)"]
    loaded = subprocess.check_output(command, cwd=ROOT, text=True).split()
    assert "yaml" in loaded and not {"numpy", "numba", "rosbags"} & set(loaded)


@pytest.mark.parametrize("torch", ["", "broken"])
def test_make_venv_shows_progress_and_of_pip_only_a_failure(tmp_path, torch):
    (tmp_path / "bin").mkdir()
    (tmp_path / "pyvenv.cfg").write_text("include-system-site-packages = false\n")
    for name in "python", "pip":
        (tmp_path / "bin" / name).write_text(PYTHON)
        (tmp_path / "bin" / name).chmod(0o755)
    environment = os.environ | {"PYTHON": sys.executable, "TORCH": torch, "ROS_DISTRO": ""}
    command = [ROOT / "scripts/make-venv", "--dev", tmp_path]
    run = subprocess.run(command, env=environment, capture_output=True, text=True)
    steps = [re.fullmatch(r"\[./3] .* \.\. (\w+)", line)[1] for line in run.stdout.splitlines()]
    assert (tmp_path / "pip.log").read_text().count("Downloading") == len(steps)
    if torch:
        assert (steps, run.returncode) == (["done", "failed"], 2)
        assert "No matching distribution" in run.stderr and "pip.log" in run.stderr
    else:
        assert (steps, run.returncode, run.stderr) == (["done"] * 3, 0, "")

"""The cache of compiled kernels, across changes to their source."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

FILES = {
    "__init__.py": "",
    "constants.py": "GAIN = 2\n",
    "unrelated.py": "",
    "deep/__init__.py": "",
    "deep/inner.py": "from nfisam_ros.core.compiled import kernel\n"
    "from ..constants import GAIN\n"
    "@kernel\ndef inner(x):\n    return GAIN * x + 1\n",
    "outer.py": "from nfisam_ros.core.compiled import kernel\n"
    "from lab.deep import inner\n"
    "@kernel\ndef outer(x):\n    return inner.inner(x)\n",
}
PROGRAM = "from lab.outer import outer; print(outer(10), len(outer.stats.cache_hits))"
# Ends the process after numba has written its index, and before it writes the kernel.
KILLED = """import os, numba.core.caching
numba.core.caching.IndexDataCacheFile._save_data = lambda *_: os._exit(0)"""


LATE_KERNELS = """
import gc
from numba.core.dispatcher import Dispatcher
from benchmarks.drives import run_drive
from nfisam_ros.core.warm_up import warm_up

def compiled():
    kernels = (each for each in gc.get_objects() if type(each).__base__ is Dispatcher)
    return {(kernel.__name__, types) for kernel in kernels for types in kernel.signatures}

warm_up()
before = compiled()
for seed, faults, window in (1, "all", 40), (91, "flights", 60):
    assert run_drive(seed, faults, False, 50, {"window": window})["resolved"]
print(len(before), *(name for name, _ in compiled() - before))
"""


def test_no_kernel_is_left_to_compile_in_the_middle_of_a_drive():
    command = [sys.executable, "-c", LATE_KERNELS]
    count, *late = subprocess.check_output(command, cwd=Path(__file__).parents[2]).split()
    assert int(count) > 10 and not late


@pytest.fixture
def run(tmp_path):
    """Prints the result of a kernel of the package `lab`, and its hits in the cache."""
    (tmp_path / "lab" / "deep").mkdir(parents=True)
    for name, text in FILES.items():
        (tmp_path / "lab" / name).write_text(text)
    paths = [str(Path(__file__).parents[2]), os.environ.get("PYTHONPATH", "")]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(paths), "NUMBA_CACHE_DIR": ""}
    environment["XDG_CACHE_HOME"] = str(tmp_path / "lab" / "home")

    def run(*prefix, first="pass"):
        command = [*prefix, sys.executable, "-B", "-c", f"{first}; {PROGRAM}"]
        return subprocess.check_output(command, cwd=tmp_path, env=environment, text=True).split()

    return run


def test_a_kernel_is_cached_until_anything_that_it_imports_changes(tmp_path, run):
    def edit(name, old, new):
        (tmp_path / "lab" / name).write_text(FILES[name].replace(old, new))

    assert run() == ["21", "0"]
    edit("unrelated.py", "", "NEW = 1")
    assert run() == ["21", "1"]
    edit("deep/inner.py", "+ 1", "+ 5")
    assert run() == ["25", "0"]
    edit("constants.py", "2", "3")
    assert run(first=KILLED) == []
    assert run() == ["35", "0"]
    assert len(list(tmp_path.rglob("*.nbc"))) == 2
    # As for a container's user, who can write neither to the package nor to a home.
    subprocess.run(["chmod", "-R", "a-w", tmp_path / "lab"], check=True)
    unprivileged = ["setpriv", "--bounding-set=-dac_override"] if os.geteuid() == 0 else []
    refused = "import os; assert not os.access('lab', os.W_OK)"
    assert run(*unprivileged, first=refused) == ["35", "1"]

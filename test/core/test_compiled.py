"""The cache of compiled kernels, across changes to their source."""

import os
import subprocess
import sys
from pathlib import Path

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
for seed, faults in (1, "all"), (91, "flights"):
    assert run_drive(seed, faults, False, 50, {"window": 40})["resolved"]
print(len(before), *(name for name, _ in compiled() - before))
"""


def test_no_kernel_is_left_to_compile_in_the_middle_of_a_drive():
    command = [sys.executable, "-c", LATE_KERNELS]
    count, *late = subprocess.check_output(command, cwd=Path(__file__).parents[2]).split()
    assert int(count) > 10 and not late


def test_a_kernel_is_cached_until_anything_that_it_imports_changes(tmp_path):
    package = tmp_path / "lab"
    (package / "deep").mkdir(parents=True)
    for name, text in FILES.items():
        (package / name).write_text(text)
    paths = [str(Path(__file__).parents[2]), os.environ.get("PYTHONPATH", "")]
    environment = {**os.environ, "PYTHONPATH": os.pathsep.join(paths)}

    def result_and_hits(name, old, new):
        (package / name).write_text(FILES[name].replace(old, new))
        command = [sys.executable, "-B", "-c", PROGRAM]
        return subprocess.check_output(command, cwd=tmp_path, env=environment, text=True).split()

    assert result_and_hits("unrelated.py", "", "") == ["21", "0"]
    assert result_and_hits("unrelated.py", "", "NEW = 1") == ["21", "1"]
    assert result_and_hits("deep/inner.py", "+ 1", "+ 5") == ["25", "0"]
    assert result_and_hits("constants.py", "2", "3") == ["35", "0"]

import gc
import os
from importlib.util import find_spec
from pathlib import Path

import pytest

os.environ["ROS_AUTOMATIC_DISCOVERY_RANGE"] = "LOCALHOST"
os.environ["ROS_LOCALHOST_ONLY"] = "1"


@pytest.fixture(scope="session", autouse=True)
def ros_home(tmp_path_factory):
    """A node with no `save_file` keeps its map there."""
    os.environ["ROS_HOME"] = str(tmp_path_factory.mktemp("ros_home"))


@pytest.fixture(scope="session")
def shared():
    folder = os.environ.get("NFISAM_SHARED", "")
    if not folder or not (Path(folder) / "data").is_dir():
        pytest.skip("set NFISAM_SHARED to the folder with the reference data")
    return Path(folder)


def pytest_collection_finish():
    """Walking torch's and numba's objects again and again takes an eighth of the tests' time."""
    gc.freeze()
    gc.set_threshold(50_000)


def pytest_terminal_summary(terminalreporter):
    if not find_spec("rclpy"):
        terminalreporter.write_line(
            "No ROS 2 is sourced or installed as wheels, so the node's tests are skipped.",
            yellow=True,
        )

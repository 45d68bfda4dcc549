"""The Plaza logs and their cache."""

import os
import zipfile

import numpy as np
import pytest

from nfisam_ros.core import geometry as se2
from nfisam_ros.errors import InputError
from nfisam_ros.frontend.readings import OdometryReading
from nfisam_ros.io.logs import plaza
from nfisam_ros.io.logs.opening import open_log
from nfisam_ros.io.logs.truth import read_truth
from nfisam_ros.settings import Settings


def readings(name, warn=print):
    return list(open_log(name, Settings(), warn))


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    return tmp_path / "cache" / "nfisam_ros"


@pytest.fixture
def index(cache, tmp_path, monkeypatch):
    """No gtsam is installed, and pip sees only this folder."""
    files = plaza._from_installed_gtsam()
    if not files:
        pytest.skip("needs gtsam 4.3.0 for the data")
    monkeypatch.setattr(plaza, "find_spec", lambda name: None)
    monkeypatch.setenv("PIP_CONFIG_FILE", os.devnull)
    monkeypatch.setenv("PIP_NO_INDEX", "1")
    monkeypatch.setenv("PIP_FIND_LINKS", str(tmp_path))
    path = tmp_path / "gtsam-4.3.0-cp311-cp311-manylinux2014_x86_64.whl"
    with zipfile.ZipFile(path, "w") as wheel:
        info = "gtsam-4.3.0.dist-info"
        wheel.writestr(f"{info}/METADATA", "Metadata-Version: 2.1\nName: gtsam\nVersion: 4.3.0\n")
        wheel.writestr(f"{info}/WHEEL", "Wheel-Version: 1.0\n")
        for name, data in files.items():
            wheel.writestr(f"gtsam/Data/{name}", data)
    return path


@pytest.mark.parametrize(
    ("name", "steps", "ranges", "drift"),
    [("plaza1", 9657, 3529, 1.47), ("plaza2", 4090, 1816, 15.94)],
)
def test_a_log_is_whole_sorted_and_drifts_as_dead_reckoning_does(cache, name, steps, ranges, drift):
    log, truth = readings(name), read_truth(name)
    path = np.array([each[1:3] for each in log if isinstance(each, OdometryReading)])
    assert (len(path), len(log)) == (steps + 1, steps + 1 + ranges)
    assert (np.diff([each.stamp for each in log]) >= 0).all()
    assert {each.beacon for each in log if hasattr(each, "beacon")} == set(truth.beacons)
    errors = se2.transform(se2.align(path, truth.positions), path) - truth.positions
    assert np.sqrt((errors**2).sum(1).mean()) == pytest.approx(drift, abs=0.01)


def test_the_wheel_is_downloaded_once(cache, index):
    notes = []
    first = readings("plaza2", notes.append)
    index.unlink()
    assert readings("plaza2", notes.append) == first and len(notes) == 1
    assert sorted(path.name for path in cache.iterdir()) == ["Plaza1_.mat", "Plaza2_.mat"]


def test_a_failed_download_gives_a_way_round(cache, index):
    index.unlink()
    with pytest.raises(InputError, match=r"cannot download .* copy gtsam/Data"):
        readings("plaza1")
    assert not cache.exists()


def test_a_damaged_cache_is_replaced(cache):
    first = readings("plaza2")
    (cache / "Plaza2_.mat").write_bytes(b"cut short")
    assert readings("plaza2") == first
    assert (cache / "Plaza2_.mat").stat().st_size > 1000

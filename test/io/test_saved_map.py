"""Saved maps."""

import json
import os
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from nfisam_ros.core.results import Mode
from nfisam_ros.errors import InputError
from nfisam_ros.frontend.maps.joint import marginals
from nfisam_ros.frontend.maps.saved import SavedBeacon, SavedMap
from nfisam_ros.io.maps.saved_map import read_map
from nfisam_ros.io.maps.store import MapStore

VERSION_1 = Path(__file__).parents[1] / "data" / "map_version_1.json"
VERSION_2 = VERSION_1.with_name("map_version_2.json")
TEXT = VERSION_2.read_text()
RELEASED = [VERSION_1.with_name(f"released_map_{version}.json") for version in (1, 2, 3)]


def write_map(path, saved):
    MapStore().save(path, saved)


def written(saved, folder):
    write_map(folder / "new" / "map.json", saved)
    return json.loads((folder / "new" / "map.json").read_text())


def test_a_version_1_file_stays_readable():
    saved = read_map(VERSION_1)
    door, other = saved.beacons["door"], saved.beacons["7"]
    assert saved.calibration == {"range_scale": (1.07, 0.002)}
    assert (door.resolved, door.tolerance, door.modes[0].mean.tolist()) == (
        True,
        0.05,
        [12.5, -3.25],
    )
    assert door.modes[0].covariance.tolist() == [[0.04, 0.01], [0.01, 0.09]]
    assert not other.resolved
    assert [(mode.weight, mode.mean[1]) for mode in other.modes] == [(0.6, 4), (0.4, -4)]
    assert other.ranges == ((0, 0, 5.35, 0.1, 0), (6, 0, 5.35, 0.1, 0))
    assert door.terms == other.terms == {"height": (0.0, 0.0)}  # As it was mapped.


@pytest.mark.parametrize(
    "path", [*sorted(VERSION_1.parent.glob("map_version_?.json")), *RELEASED], ids=lambda p: p.stem
)
def test_an_earlier_version_is_saved_again_whole(tmp_path, path):
    old, new = json.loads(path.read_text()), written(read_map(path), tmp_path)
    for beacon in new["beacons"].values() if old["version"] == 1 else ():
        del beacon["calibration"]
    assert new.pop("joint") and new == {**old, "version": 5}


def test_an_earlier_version_gains_the_doubt_in_its_size():
    saved = read_map(RELEASED[1])
    centre, covariances = np.mean(list(saved.placed.values()), 0), marginals(saved.joint)
    for name, place in saved.placed.items():
        own = 2 * saved.beacons[name].tolerance ** 2
        shared = covariances[name][:2, :2].trace() - own
        assert shared**0.5 == pytest.approx(0.01 * np.linalg.norm(place - centre), rel=0.02)


def test_a_version_2_file_has_all_terms():
    saved = read_map(VERSION_2)
    assert saved.calibration == {"range_scale": (1.07, 0.002), "range_delay": (0.25, 0.01)}
    assert saved.beacons["door"].terms == {"height": (2.4, 0.15), "range_offset": (-0.02, 0.08)}


def test_a_version_3_file_is_in_space():
    path = VERSION_1.with_name("map_version_3.json")
    saved = read_map(path)
    assert saved.floor == 0.5 and saved.beacons["door"].modes[0].mean.tolist() == [12.5, -3.25, 2.4]
    assert saved.beacons["7"].level == 1.5 and saved.beacons["7"].is_placed


def test_writing_again_gives_the_same_readable_text(tmp_path):
    write_map(tmp_path / "first", read_map(RELEASED[1]))
    write_map(tmp_path / "second", read_map(tmp_path / "first"))
    text = (tmp_path / "second").read_text()
    assert text == (tmp_path / "first").read_text() and '"mean": [5.98' in text


def test_a_beacon_that_is_cut_from_the_file_is_marginalised(tmp_path):
    saved = read_map(RELEASED[1])
    document = written(saved, tmp_path)
    del document["beacons"]["a"]
    (tmp_path / "cut").write_text(json.dumps(document))
    left = marginals(read_map(tmp_path / "cut").joint)
    assert list(left) == ["", "b", "c"]
    np.testing.assert_allclose(left["c"], marginals(saved.joint)["c"], atol=1e-8)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"given": ["c"]}, "after each beacon that it is given"),
        ({"gain": [[1, 2]]}, "gain must be 4 by 2"),
        ({"covariance": np.ones((4, 4)).tolist()}, "definite"),
        ({"covariance": np.zeros((4, 4)).tolist()}, "need a variance"),
    ],
)
def test_a_damaged_joint_is_named(tmp_path, change, message):
    document = written(read_map(RELEASED[1]), tmp_path)
    document["joint"]["conditionals"][0] |= change
    (tmp_path / "map").write_text(json.dumps(document))
    with pytest.raises(InputError, match=f"joint: 'a': .*{message}"):
        read_map(tmp_path / "map")


def test_ids_and_numbers_survive_exactly(tmp_path):
    mode = Mode(np.float32(1), np.array([np.pi, 5e6 + 1 / 3]), np.zeros((2, 2)))
    names = ["007", "=1+1", '"<b>"', "Tür", "[\n1,  2]", "a\u00a0b\u200b"]
    beacon = SavedBeacon(np.True_, (mode,), 0.0)
    write_map(tmp_path / "map", SavedMap(dict.fromkeys(names, beacon), {}))
    beacons = read_map(tmp_path / "map").beacons
    assert list(beacons) == names
    assert beacons["007"].modes[0].mean.tolist() == mode.mean.tolist()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (TEXT[: len(TEXT) // 2], r":\d+: damaged"),
        (TEXT.replace('"version": 2', '"version": 6'), "version 6 is newer"),
        (TEXT.replace('"version": 2', '"version": true'), "version must be"),
        ('{"my": "thesis"}', "not a saved map"),
        ("\x80\x04\0\0pickle", "damaged or not text"),
        ("[" * 100_000, "damaged"),
        (TEXT.replace("12.5", "NaN"), "'door': mean must be 2 finite numbers"),
        (TEXT.replace("12.5", '"12.5"'), "mean must be"),
        (TEXT.replace("0.04", "-0.04"), "semi-definite"),
        (TEXT.replace("0.6", "6"), "weights"),
        (TEXT.replace("true", '"yes"'), "resolved must be true or false"),
        (TEXT.replace('"7"', '"door"'), "'door' appears twice"),
        (TEXT.replace("5.35, 0.1", "5.35, 0"), "positive sigma"),
        (TEXT.replace("1.07", "0"), "range_scale: value must be a finite number of at least"),
        (TEXT.replace("height", "depth"), "'door': calibration must be made of height, range_off"),
        (TEXT.replace("0.15", "-1"), "'door': calibration: height: sigma"),
        (TEXT.replace('"tolerance"', '"slack"'), "'door': 'tolerance' is a required"),
    ],
    ids=range(17),
)
def test_a_damaged_or_newer_file_is_refused_and_never_overwritten(tmp_path, text, message):
    path = tmp_path / "map.json"
    path.write_text(text)
    with pytest.raises(InputError, match=message):
        read_map(path)
    with pytest.raises(InputError, match="left untouched"):
        write_map(path, read_map(VERSION_1))
    assert path.read_text() == text and os.listdir(tmp_path) == ["map.json"]


def test_a_failed_save_leaves_the_old_map(tmp_path, monkeypatch):
    def disk_full(descriptor):
        raise OSError(28, "No space left on device")

    path, saved = tmp_path / "map.json", read_map(VERSION_1)
    path.write_text(TEXT)
    broken = replace(saved.beacons["door"], tolerance=np.nan)
    with pytest.raises(InputError, match="would not load"):
        write_map(path, SavedMap({"door": broken}, {}))
    monkeypatch.setattr(os, "fsync", disk_full)
    with pytest.raises(InputError, match="no space left"):
        write_map(path, SavedMap({}, {}))
    assert path.read_text() == TEXT and [f for f in tmp_path.rglob("*") if f.is_file()] == [path]


def test_a_save_keeps_links_and_permissions(tmp_path):
    real, link = tmp_path / "real.json", tmp_path / "link.json"
    real.write_text(TEXT)
    real.chmod(0o640)
    link.symlink_to(real)
    write_map(link, SavedMap({}, {}))
    assert link.is_symlink() and not read_map(real).beacons
    assert real.stat().st_mode & 0o777 == 0o640

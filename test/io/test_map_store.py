"""No save destroys a map."""

import time
from dataclasses import replace
from pathlib import Path

import pytest

from nfisam_ros.errors import InputError
from nfisam_ros.io.maps.saved_map import map_bytes, read_map
from nfisam_ros.io.maps.store import MapStore, check_writable

GOOD = read_map(Path(__file__).parents[1] / "data" / "released_map_2.json")
POOR = GOOD.without(["b", "c", "far"])


def variant(number, saved=POOR):
    return replace(saved, antenna_height=float(number))


def contents(folder):
    return [file.read_bytes() for file in folder.rglob("*") if file.is_file()]


@pytest.fixture
def path(tmp_path):
    (tmp_path / "hall.json").write_bytes(map_bytes(GOOD))
    return tmp_path / "hall.json"


@pytest.fixture
def clock(monkeypatch):
    """The wall clock's seconds, in a list."""
    now, gmtime = [1.8e9], time.gmtime
    monkeypatch.setattr(time, "time", lambda: now[0])
    monkeypatch.setattr(time, "gmtime", lambda: gmtime(now[0]))
    return now


def test_an_unasked_save_goes_beside_another_runs_map(path):
    store = MapStore()
    beside = store.keep(path, POOR)
    assert beside != path and store.keep(path, variant(1)) == beside
    assert read_map(path).placed.keys() == set("abc") and read_map(beside).antenna_height == 1


def test_a_run_replaces_what_it_started_from_until_another_has(path):
    first, second = MapStore(), MapStore()
    first.read(path), second.read(path)
    assert first.keep(path, variant(1, GOOD)) == first.keep(path, variant(2, GOOD)) == path
    assert second.keep(path, variant(3, GOOD)) != path != first.afresh().keep(path, POOR)
    assert read_map(path).antenna_height == 2
    assert contents(path.with_name("hall.json.history")) == [map_bytes(GOOD)]


def test_an_asked_save_keeps_a_copy_that_no_rotation_drops(path, clock):
    kept = MapStore().save(path, POOR)
    for day in range(50):
        clock[0] += 86400
        store = MapStore()
        store.read(path)
        assert store.save(path, variant(day + 1)) is None
    assert kept.read_bytes() == map_bytes(GOOD)
    history = sorted(read_map(file).antenna_height for file in kept.parent.glob("saved.*"))
    assert len(history) < 15 and history[0] == 0 and history[-10:] == list(range(40, 50))


def test_a_crash_loop_is_bounded_and_keeps_the_fullest_map(path, clock):
    for number in range(20):
        clock[0] += 5
        MapStore().keep(path, variant(number, GOOD if number == 7 else POOR))
    assert len(contents(path.parent)) <= 13 and map_bytes(variant(7, GOOD)) in contents(path.parent)


def test_the_start_finds_what_a_save_would(path):
    stale, other = (path.with_name(f".{name}.json.0123abcd.partial") for name in ("hall", "yard"))
    stale.touch(), other.touch()
    check_writable(path)
    assert not stale.exists() and other.exists()
    with pytest.raises(InputError, match="cannot write into"):
        check_writable(path / "map.json")

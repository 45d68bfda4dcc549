"""Saved maps: versioned JSON that a person can read. docs/files.md gives the format."""

import json
import math
import os
import re
from pathlib import Path
from typing import Any

import numpy as np

from nfisam_ros.core.geometry import Array
from nfisam_ros.core.results import Mode
from nfisam_ros.errors import InputError
from nfisam_ros.frontend.sensors import TERMS
from nfisam_ros.frontend.snapshot import Estimate, SavedBeacon, SavedMap, SavedRange
from nfisam_ros.io.atomic import write_atomically
from nfisam_ros.io.text import MEBIBYTE, decoded, fault, quoted, read_lines

FORMAT, VERSION = "nfisam_ros map", 3
_PLANAR_VERSION = 2  # A planar map needs nothing newer.
MAX_BYTES = 256 * MEBIBYTE  # Far above any map, so that a wrong path fails at once.
_CALIBRATION = tuple(name for names in TERMS.values() for name in names)
_BEACON_TERMS = "height", "range_offset"
# Version 1 was mapped with each beacon at the height that the settings state, or else at zero.
_LEVEL = {"height": Estimate(0.0, 0.0)}
_LARGEST = 1e18  # Products of such numbers stay finite.
_NUMBER_LIST = re.compile(r"\[\n[-+\d.eE,\s]+\]")
_KINDS = {dict: "an object", list: "a list", bool: "true or false"}


def write_map(path: str | Path, saved: SavedMap) -> None:
    """Write atomically. Only a map that this version can read is ever overwritten."""
    check_writable(path)
    document = {
        "format": FORMAT,
        "version": _PLANAR_VERSION if saved.floor is None else VERSION,
        **({} if saved.floor is None else {"floor": float(saved.floor)}),
        **({"antenna_height": float(saved.antenna_height)} if saved.antenna_height else {}),
        "calibration": _term_entries(saved.calibration),
        "beacons": {name: _beacon_entry(beacon) for name, beacon in saved.beacons.items()},
    }
    try:
        _saved_map(document)
    except InputError as error:
        raise InputError(f"{path}: not written, because it would not load: {error}") from None
    text = json.dumps(document, indent=2, ensure_ascii=False)
    text = _NUMBER_LIST.sub(lambda match: f"[{' '.join(match[0][1:-1].split())}]", text)
    # Letters stay readable. Invisible characters are escaped, because reading would tidy them away.
    text = re.sub(
        r"[^\0-~]", lambda c: c[0] if c[0].isprintable() else json.dumps(c[0])[1:-1], text
    )
    write_atomically(path, f"{text}\n".encode())


def check_writable(path: str | Path) -> None:
    """Refuse a path that holds anything but a readable map, so that a run can fail early."""
    if not os.path.exists(path):
        return
    if not os.path.isfile(path):
        raise InputError(f"{path}: is not a file; give the name of a file to save the map in")
    try:
        if os.path.getsize(path):
            read_map(path)
    except InputError as error:
        raise InputError(f"{error}. It is left untouched: save under another name") from None


def read_map(path: str | Path) -> SavedMap:
    """Read and check a map. The file is never changed."""
    text = "\n".join(read_lines(path, MAX_BYTES))
    try:
        document = json.loads(text, object_pairs_hook=_without_repeats)
    except json.JSONDecodeError as error:
        raise fault(path, error.lineno, f"damaged or not a saved map: {error.msg}") from None
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: damaged map: {error}") from None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise InputError(f'{path}: not a saved map, which has "format": "{FORMAT}"')
    version = document.get("version")
    if type(version) is int and version > VERSION:
        cause = f"map version {version} is newer than version {VERSION}, which this release reads"
        raise InputError(f"{path}: {cause}; update nfisam_ros")
    try:
        if type(version) is not int or version < 1:
            raise InputError("version must be a whole number from 1")
        return _saved_map(document)
    except InputError as error:
        raise InputError(f"{path}: damaged map: {error}") from None


def _term_entries(terms: dict[str, Estimate]) -> dict[str, dict[str, float]]:
    return {name: {"value": float(t.value), "sigma": float(t.sigma)} for name, t in terms.items()}


def _beacon_entry(beacon: SavedBeacon) -> dict[str, object]:
    entry: dict[str, object] = {"resolved": bool(beacon.resolved)}
    if beacon.is_placed:
        entry["tolerance"] = float(beacon.tolerance)
    if beacon.level is not None:
        entry["level"] = float(beacon.level)
    if beacon.terms:
        entry["calibration"] = _term_entries(beacon.terms)
    entry["modes"] = [
        {
            "weight": float(mode.weight),
            "mean": mode.mean.tolist(),
            "covariance": mode.covariance.tolist(),
        }
        for mode in beacon.modes
    ]
    if beacon.ranges:
        entry["ranges"] = [list(map(float, each)) for each in beacon.ranges]
    return entry


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    entries: dict[str, Any] = {}
    for name, value in pairs:
        if name in entries:
            raise InputError(f"{quoted(name)} appears twice")
        entries[name] = value
    return entries


def _saved_map(document: dict[str, Any]) -> SavedMap:
    beacons, calibration = {}, _terms(document, _CALIBRATION)
    floor = _number(document, "floor") if "floor" in document else None
    antenna = _number(document, "antenna_height") if "antenna_height" in document else 0.0
    for name, entry in _part(document, "beacons", dict).items():
        try:
            if not decoded(name):
                raise InputError("it needs an id")
            beacons[name] = _beacon(entry, document["version"], 2 if floor is None else 3)
        except InputError as error:
            raise InputError(f"beacon {quoted(name)}: {error}") from None
    return SavedMap(beacons, calibration, floor, antenna)


def _terms(owner: Any, names: tuple[str, ...]) -> dict[str, Estimate]:
    terms = {}
    for name, entry in _part(owner, "calibration", dict).items():
        if name not in names:
            raise InputError(f"calibration has {', '.join(names)}, and no {quoted(name)}")
        least = 1e-3 if name in ("range_scale", "odometry_scale") else -math.inf
        try:
            terms[name] = Estimate(_number(entry, "value", least), _number(entry, "sigma", 0))
        except InputError as error:
            raise InputError(f"{name}: {error}") from None
    return terms


def _beacon(entry: Any, version: int, dim: int) -> SavedBeacon:
    resolved = _part(entry, "resolved", bool)
    modes = sorted((_mode(m, dim) for m in _part(entry, "modes", list)), key=lambda m: -m.weight)
    if not modes or not 0 < sum(mode.weight for mode in modes) < 1.01:
        raise InputError("it needs at least one mode, with weights that sum to at most 1")
    rows = _part(entry, "ranges", list) if "ranges" in entry else []
    ranges = [SavedRange(*_array(row, "each range", (5,)).tolist()) for row in rows]
    if any(each.sigma <= 0 for each in ranges):
        raise InputError("each range needs a positive sigma")
    level = _number(entry, "level") if dim > 2 and not resolved and "level" in entry else None
    tolerance = _number(entry, "tolerance", 0) if resolved or level is not None else 0.0
    terms = _terms(entry, _BEACON_TERMS) if "calibration" in entry else {}
    terms = dict(_LEVEL) if version == 1 else terms
    return SavedBeacon(resolved, tuple(modes), tolerance, tuple(ranges), terms, level)


def _mode(entry: Any, dim: int) -> Mode:
    weight = _number(entry, "weight", 0)
    mean = _array(entry.get("mean"), "mean", (dim,))
    covariance = _array(entry.get("covariance"), "covariance", (dim, dim))
    slack = 1e-6 * np.abs(covariance).max() + 1e-18
    skew = np.abs(covariance - covariance.T).max()
    if skew > slack or np.linalg.eigvalsh(covariance)[0] < -slack:
        raise InputError("covariance must be symmetric and positive semi-definite")
    return Mode(weight, mean, covariance)


def _part(entry: Any, name: str, kind: type) -> Any:
    if not isinstance(entry, dict) or not isinstance(entry.get(name), kind):
        raise InputError(f"{name} must be {_KINDS[kind]}")
    return entry[name]


def _number(entry: Any, name: str, least: float = -math.inf) -> float:
    value = float(_array(entry.get(name) if isinstance(entry, dict) else None, name, ()))
    if value < least:
        raise InputError(f"{name} must be at least {least:g}")
    return value


def _array(value: Any, name: str, shape: tuple[int, ...]) -> Array:
    if not _fits(value, shape):
        wanted = f"{' by '.join(map(str, shape))} finite numbers" if shape else "a finite number"
        raise InputError(f"{name} must be {wanted}")
    return np.array(value, float)


def _fits(value: Any, shape: tuple[int, ...]) -> bool:
    if not shape:
        return type(value) in (int, float) and abs(value) < _LARGEST
    is_row = isinstance(value, list) and len(value) == shape[0]
    return is_row and all(_fits(item, shape[1:]) for item in value)

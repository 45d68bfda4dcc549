"""Saved maps: versioned JSON that a person can read. docs/files.md gives the format."""

import json
import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from jsonschema import Draft7Validator

from nfisam_ros.core.geometry import Array
from nfisam_ros.core.results import Mode
from nfisam_ros.errors import InputError
from nfisam_ros.frontend.maps.joint import COORDINATES, SHARED, Conditional, Joint, width
from nfisam_ros.frontend.maps.saved import (
    EXACT,
    ControlPoint,
    Place,
    SavedBeacon,
    SavedMap,
    SavedRange,
)
from nfisam_ros.frontend.maps.site import Site
from nfisam_ros.frontend.snapshot import Estimate
from nfisam_ros.io.maps.schema import LARGEST, SCHEMA
from nfisam_ros.io.text import MEBIBYTE, decoded, fault, quoted, read_lines

FORMAT, VERSION = "nfisam_ros map", 5
MAX_BYTES = 256 * MEBIBYTE  # Far above any map, so that a wrong path fails at once.
# Version 1 was mapped with each beacon at the height that the settings state, or else at zero.
_LEVEL = {"height": Estimate(0.0, 0.0)}
_NUMBER_LIST = re.compile(r"\[\n[-+\d.eE,\s]+\]")


def map_bytes(saved: SavedMap) -> bytes:
    """The content of its file. Raises if that would not load."""
    survey = {
        name: {"place": list(p.place), "tolerance": p.tolerance} for name, p in saved.survey.items()
    }
    frame: dict[str, object] = {"survey": survey} if survey else {}
    if site := saved.site:
        frame |= {"datum": list(site.datum)} if site.datum else {"origin": list(site.origin)}
    document = {
        "format": FORMAT,
        "version": VERSION,
        **({} if saved.floor is None else {"floor": float(saved.floor)}),
        **({"antenna_height": float(saved.antenna_height)} if saved.antenna_height else {}),
        **({"frame": frame} if frame else {}),
        "calibration": _term_entries(saved.calibration),
        "beacons": {name: _beacon_entry(beacon) for name, beacon in saved.beacons.items()},
        **({"joint": _joint_entry(saved.joint)} if saved.joint else {}),
    }
    try:
        _saved_map(document)
        text = json.dumps(document, indent=2, ensure_ascii=False, allow_nan=False)
    except (InputError, ValueError) as error:
        raise InputError(f"the map is not written, because it would not load: {error}") from None
    text = _NUMBER_LIST.sub(lambda match: f"[{' '.join(match[0][1:-1].split())}]", text)
    # Letters stay readable. Invisible characters are escaped, because reading would tidy them away.
    text = re.sub(
        r"[^\0-~]", lambda c: c[0] if c[0].isprintable() else json.dumps(c[0])[1:-1], text
    )
    return f"{text}\n".encode()


def read_map(path: str | Path) -> SavedMap:
    """Read and check a map. The file is never changed."""
    return parse_map("\n".join(read_lines(path, MAX_BYTES)), path)


def parse_map(text: str, path: str | Path) -> SavedMap:
    """That of a file's or a topic's text."""
    try:
        document = json.loads(text, object_pairs_hook=_without_repeats, parse_constant=str)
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
        return _saved_map(document)
    except InputError as error:
        raise InputError(f"{path}: damaged map: {error}") from None


def _term_entries(terms: dict[str, Estimate]) -> dict[str, dict[str, float]]:
    return {name: {"value": float(t.value), "sigma": float(t.sigma)} for name, t in terms.items()}


def _beacon_entry(beacon: SavedBeacon) -> dict[str, object]:
    entry: dict[str, object] = {"resolved": bool(beacon.resolved and not beacon.stale)}
    if beacon.is_placed:
        entry["tolerance"] = float(beacon.tolerance)
    if beacon.level is not None:
        entry["level"] = float(beacon.level)
    optional = {
        "stale": beacon.stale,
        "missed": beacon.missed,
        "calibration": _term_entries(beacon.terms),
        "square_excess": round(float(beacon.square_excess), 9),
        "modes": [
            {"weight": float(weight), "mean": mean.tolist(), "covariance": covariance.tolist()}
            for weight, mean, covariance in beacon.modes
        ],
        "ranges": [list(map(float, each)) for each in beacon.ranges],
        "heard": [[*(round(x, 2) for x in place[:3]), place.visits] for place in beacon.heard],
    }
    return entry | {name: value for name, value in optional.items() if value}


def _joint_entry(joint: Joint) -> dict[str, object]:
    conditionals = [
        {
            "beacon": name,
            "given": list(given[1:]),
            "gain": [[float(f"{x:.7g}") for x in row] for row in gain.tolist()],
            "covariance": covariance.tolist(),
        }
        for name, (given, gain, covariance) in joint.items()
        if name != SHARED
    ]
    return {"covariance": joint[SHARED].covariance.tolist(), "conditionals": conditionals}


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    entries: dict[str, Any] = {}
    for name, value in pairs:
        if name in entries:
            raise InputError(f"{quoted(name)} appears twice")
        entries[name] = value
    return entries


def _saved_map(document: dict[str, Any]) -> SavedMap:
    for error in Draft7Validator(SCHEMA).iter_errors(document):
        where = ": ".join(
            quoted(key) if before in ("beacons", "survey") else str(key)
            for before, key in zip([None, *error.path], error.path, strict=False)
        )
        if error.validator == "required":
            raise InputError(f"{where}: {error.message}".removeprefix(": "))
        raise InputError(f"{where} must be {dict(error.schema)['title']}")  # type: ignore[arg-type]
    beacons, floor = {}, document.get("floor")
    for name, entry in document["beacons"].items():
        try:
            beacons[decoded(name)] = _beacon(entry, document["version"], 2 if floor is None else 3)
        except InputError as error:
            raise InputError(f"beacons: {quoted(name)}: {error}") from None
    survey = {
        name: ControlPoint(tuple(point["place"]), point["tolerance"])
        for name, point in document.get("frame", {}).get("survey", {}).items()
    }
    joint = _joint(document["joint"]) if "joint" in document else {}
    antenna = document.get("antenna_height", 0.0)
    saved = SavedMap(beacons, _terms(document), floor, antenna, joint, survey, _site(document))
    # A beacon that a person has taken out of the file is marginalised.
    return _with_common_scale(saved) if document["version"] < 4 else saved.rescaled({})


def _site(document: dict[str, Any]) -> Site | None:
    frame = document.get("frame", {})
    if "origin" not in frame and "datum" not in frame:
        return None
    return Site(tuple(frame.get("origin", (0.0, 0.0))), tuple(frame.get("datum", ())))


def _with_common_scale(saved: SavedMap) -> SavedMap:
    """Up to version 3, a tolerance leaves out the uncertainty in the map's size."""
    terms = [saved.calibration.get(name) for name in ("odometry_scale", "range_scale")]
    joint, places = saved.whole_joint(), saved.placed
    surveyed = any(saved.beacons[name].tolerance < 2 * EXACT for name in places)
    if terms[1] and terms[1].sigma and len(places) > 2 and not surveyed:
        slope = -min(term.sigma / term.value for term in terms if term) / terms[1].sigma
        centre = np.mean([place[:2] for place in places.values()], 0)
        for name, place in places.items():
            joint[name].gain[:2, 0] = slope * (place[:2] - centre)
    return replace(saved, joint=joint if places else {})


def _terms(owner: dict[str, Any]) -> dict[str, Estimate]:
    entries = owner.get("calibration", {}).items()
    return {name: Estimate(float(e["value"]), float(e["sigma"])) for name, e in entries}


def _beacon(entry: dict[str, Any], version: int, dim: int) -> SavedBeacon:
    modes = [
        Mode(m["weight"], _array(m["mean"], "mean", dim), _covariance(m["covariance"], dim))
        for m in entry["modes"]
    ]
    if not 0 < sum(mode.weight for mode in modes) < 1.01:
        raise InputError("the weights of its modes must sum to at most 1")
    ranges = [SavedRange(*row) for row in _rows(entry, "ranges", len(SavedRange._fields))]
    if any(each.sigma <= 0 for each in ranges):
        raise InputError("each range needs a positive sigma")
    heard = [Place(x, y, r, int(max(n, 0))) for x, y, r, n in _rows(entry, "heard", 4)]
    level = entry.get("level") if dim > 2 and not entry["resolved"] else None
    stale = entry.get("stale", False)
    return SavedBeacon(
        entry["resolved"] or (stale and level is None and "tolerance" in entry),
        tuple(sorted(modes, key=lambda mode: -mode.weight)),
        entry.get("tolerance", 0.0),
        tuple(ranges),
        dict(_LEVEL) if version == 1 else _terms(entry),
        level,
        entry.get("square_excess", 0.0),
        tuple(heard),
        entry.get("missed", 0),
        stale,
    )


def _joint(entry: dict[str, Any]) -> Joint:
    shared = _covariance(entry["covariance"], width(SHARED), definite=True)
    joint = {SHARED: Conditional((), np.zeros((len(shared), 0)), shared)}
    for each in entry["conditionals"]:
        name, given = each["beacon"], (SHARED, *each["given"])
        try:
            if name in joint or len({*given} & joint.keys()) < len(given):
                raise InputError("it must come once, and after each beacon that it is given")
            gain = _array(each["gain"], "gain", COORDINATES, sum(map(width, given)))
            covariance = _covariance(each["covariance"], COORDINATES, definite=True)
            if not covariance.diagonal()[:2].all():
                raise InputError("x and y need a variance")
        except InputError as error:
            raise InputError(f"joint: {quoted(name)}: {error}") from None
        joint[name] = Conditional(given, gain, covariance)
    return joint


def _covariance(value: Any, dim: int, *, definite: bool = False) -> Array:
    """A `definite` one is so in all its coordinates that have a variance."""
    covariance = _array(value, "covariance", dim, dim)
    slack = 1e-6 * np.abs(covariance).max() + 1e-18
    skew = np.abs(covariance - covariance.T).max()
    filled = covariance + np.diag(covariance.diagonal() == 0 if definite else np.full(dim, slack))
    try:
        np.linalg.cholesky(filled)
    except np.linalg.LinAlgError:
        skew = np.inf
    if skew > slack:
        raise InputError("covariance must be symmetric and positive semi-definite")
    return covariance


def _rows(entry: dict[str, Any], name: str, columns: int) -> list[list[float]]:
    rows = entry.get(name, [])
    return list(_array(rows, name, len(rows), columns).tolist()) if rows else []


def _array(value: Any, name: str, *shape: int) -> Array:
    cells = np.array(value, object)
    if cells.shape != shape or not all(
        type(cell) in (int, float) and abs(cell) < LARGEST for cell in cells.flat
    ):
        raise InputError(f"{name} must be {' by '.join(map(str, shape))} finite numbers")
    return cells.astype(float)

"""Surveys: a parameter file that sets `surveyed_beacons`, or a table of control points."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from nfisam_ros.core import geometry as se2
from nfisam_ros.core.geometry import Array
from nfisam_ros.errors import InputError
from nfisam_ros.frontend import entries
from nfisam_ros.frontend.ids import in_order
from nfisam_ros.frontend.maps.known import control_points
from nfisam_ros.frontend.maps.saved import EXACT, ControlPoint, SavedMap
from nfisam_ros.io.params import read_params
from nfisam_ros.io.tables.table import read_table
from nfisam_ros.io.text import quoted
from nfisam_ros.settings.load import make_settings

_APART = 10.0  # Tolerances by which the two beacons of a frame must be apart, seen from above.


def survey_text(saved: SavedMap, frame: Sequence[str] = ()) -> str:
    """The first beacon of `frame` is the origin, the second lies on the x axis, and z is up.

    A beacon whose only ambiguity is above or below is listed without z.
    """
    beacons = {n: b for n in in_order(saved.placed) if not (b := saved.beacons[n]).stale}
    if not beacons:
        raise InputError("no beacon is resolved, so there is nothing to survey")
    places = {name: b.modes[0].mean[: 3 if b.resolved else 2] for name, b in beacons.items()}
    tolerances = saved.sigmas()
    site = None if frame else saved.site
    pose = _frame(places, tolerances, frame[:2]) if frame else np.zeros(4)
    pose[:2] -= site.origin if site else 0.0  # The fixes' own coordinates, as a surveyor has them.
    listed = [
        entries.written(name, *se2.untransform(pose, at[:2]), *(at[2:] - pose[3]), tolerances[name])
        for name, at in places.items()
    ]
    form = "id x y z tolerance" if max(map(len, places.values())) > 2 else "id x y tolerance"
    document: dict[str, Any] = {"/**": {"ros__parameters": {"surveyed_beacons": listed}}}
    if site and site.datum:
        document["/**"]["ros__parameters"]["datum"] = list(site.datum)
    text = f"# {form}, in metres\n" + yaml.safe_dump(document, allow_unicode=True, width=math.inf)
    if saved.site and saved.site.datum:
        text += "# id latitude longitude\n"
        for name, at in places.items():
            latitude, longitude = saved.site.geodetic(*at)
            text += f"# {entries.written(name)} {latitude:.8f} {longitude:.8f}\n"
    return text


def _frame(places: dict[str, Array], tolerances: dict[str, float], frame: Sequence[str]) -> Array:
    for name in frame:
        if name not in places:
            choice = ", ".join(map(quoted, list(places)[:8]))
            raise InputError(
                f"the frame names {quoted(name)}, which is not resolved; choose two of {choice}"
            )
    first, second = (places[name] for name in frame)
    x, y = (second[:2] - first[:2]).tolist()
    if math.hypot(x, y) < _APART * max(tolerances[name] for name in frame):
        raise InputError(
            "the frame's beacons are too close together to give an axis; choose others"
        )
    return np.array([*first[:2], math.atan2(y, x), first[2:].sum()])


def read_control_points(path: Path) -> dict[str, ControlPoint]:
    """From a survey, or from a table with `beacon,x,y` and perhaps `z` and `sigma`."""
    if path.suffix.lower() in (".yaml", ".yml"):
        if points := control_points(make_settings(read_params(path), str(path))):
            return points
        raise InputError(f"{path}: sets no surveyed_beacons")
    table, points = read_table(path, ("beacon", "x", "y"), lambda _: None, ("z", "sigma")), {}
    names = table.texts["beacon"]
    columns = (table.numbers.get(n, np.full(len(names), np.nan)) for n in (*"xyz", "sigma"))
    for name, (x, y, z, sigma) in zip(names, np.column_stack(list(columns)).tolist(), strict=True):
        if not name or name in points or not math.isfinite(x + y) or sigma < 0:
            cure = "give each id once, with x, y and a sigma of 0 or more"
            raise InputError(f"{path}: cannot use the row of {quoted(name)}; {cure}")
        tolerance = max(sigma, EXACT) if math.isfinite(sigma) else EXACT
        points[name] = ControlPoint((x, y, z) if math.isfinite(z) else (x, y), tolerance)
    return points

"""`nfisam map`: show a saved map, compare two, move one and merge two."""

import math
from argparse import Namespace
from pathlib import Path

from nfisam_ros.core import geometry as se2
from nfisam_ros.core.geometry import Array
from nfisam_ros.frontend.ids import in_order
from nfisam_ros.frontend.maps import alignment, known
from nfisam_ros.frontend.maps.saved import SavedBeacon, SavedMap
from nfisam_ros.io.maps.saved_map import read_map
from nfisam_ros.io.maps.store import MapStore, check_writable
from nfisam_ros.io.maps.survey_file import read_control_points
from nfisam_ros.runs.console import Console
from nfisam_ros.settings import Settings

_CHANGED = 4.0  # Sigmas from which a difference is marked.


def save_map(store: MapStore, path: Path, saved: SavedMap, console: Console) -> None:
    """Write a map that the user asked for, and say where the one that it replaces has gone."""
    if not saved.beacons:
        console.warn(f"the map has no beacon, so {path} was not written")
    elif kept := store.save(path, saved):
        console.say(f"note: {path} held another map, which is kept as {kept}")


def run(options: Namespace, console: Console) -> list[str]:
    """Do the `action`."""
    store = MapStore()
    saved = store.read(options.source)
    if options.action == "show":
        return _shown(saved)
    if options.action == "compare":
        return _compared(saved, read_map(options.other))
    check_writable(options.out)
    if options.action == "move":
        new = known.surveyed(saved, read_control_points(options.onto), Settings())
    else:
        new = alignment.merged(saved, read_map(options.other))
    save_map(store, options.out, new, console)
    return [*_shown(new), f"wrote {options.out}"]


def _shown(saved: SavedMap) -> list[str]:
    rows, spreads = [["beacon", "state", "x", "y", "z", "sigma"]], saved.sigmas()
    if saved.floor is None:
        rows[0][4] = "height"
    for name in in_order(saved.beacons):
        beacon = saved.beacons[name]
        up = beacon.position[2:].tolist() or beacon.terms.get("height", [math.nan])[:1]
        numbers = [*beacon.position[:2], *up, spreads[name]] if beacon.is_placed else [math.nan] * 4
        rows.append(
            [name, _state(beacon), *("-" if math.isnan(x) else f"{x:.3f}" for x in numbers)]
        )
    resolved = sum(b.resolved and not b.stale for b in saved.beacons.values())
    frame = f"that of {len(saved.survey)} control points" if saved.survey else "its own"
    if saved.site:
        frame = f"that of its fixes, with the origin at {saved.site.describe() or 'theirs'}"
    kind = "planar" if saved.floor is None else "3D"
    return [
        f"a {kind} map in metres, with {resolved} of {len(saved.beacons)} beacons resolved",
        f"its frame is {frame}",
        *_table(rows),
    ]


def _state(beacon: SavedBeacon) -> str:
    if beacon.stale:
        return "stale"
    if beacon.level is not None:
        return "above or below"
    return "resolved" if beacon.resolved else "unresolved"


def _compared(first: SavedMap, second: SavedMap) -> list[str]:
    apart = alignment.differences(first, second)
    rows = [["beacon", "first", "second", "m", "sigmas"]]
    for name in in_order(first.beacons | second.beacons):
        states = [_state(m.beacons[name]) if name in m.beacons else "-" for m in (first, second)]
        numbers = ["-", "-"]
        if name in apart:
            metres, sigma = apart[name]
            numbers = [f"{metres:.3f}", f"{sigma:.1f}" + "  differs" * (sigma > _CHANGED)]
        rows.append([name, *states, *numbers])
    motion = _described(alignment.between(first, second))
    return [f"the second map's frame lies in the first one's at {motion}", *_table(rows)]


def _described(motion: Array) -> str:
    up = f", z {z:.3f} m" if (z := se2.z_of(motion)) else ""
    return f"x {motion[0]:.3f} m, y {motion[1]:.3f} m{up}, yaw {motion[2]:.4f} rad"


def _table(rows: list[list[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]

"""The HTML report: one file that holds its data, its style and its scripts."""

import base64
import json
from collections.abc import Mapping
from importlib import resources
from pathlib import Path
from string import Template
from typing import Any

import numpy as np

from nfisam_ros.core import geometry as se2
from nfisam_ros.core.geometry import Array
from nfisam_ros.frontend.tally import NEVER, Cause
from nfisam_ros.view.history import PATH_POINTS, Frame, History, thinned, thinned_paths
from nfisam_ros.view.picture import Team, TrueMap
from nfisam_ros.view.residuals import OUTLIER_SIGMAS, OUTLIERS, Residuals
from nfisam_ros.view.style import colours, robot_colours
from nfisam_ros.view.timeline import Timeline

UPDATE_POINTS = 4_000  # A few for each pixel of the plot's width.
SCRIPTS = ("plot.js", "text.js", "map.js", "timeline.js", "report.js")


def write_page(
    path: Path,
    summary: Mapping[str, Any],
    history: History,
    *,
    trajectory: Array,
    odometry: Mapping[str, Array],
    updates: Array,
    truth: TrueMap | None = None,
    team: Team | None = None,
    timed: bool = True,
) -> None:
    """Write the report.

    `summary` is report.json without its long lists. `trajectory` and each robot's `odometry` are
    poses, and `updates` has rows of stamp, seconds and flow cliques. Stamps are seconds if `timed`,
    and otherwise the poses' numbers.
    """
    names = {*summary["beacons"], *(name for frame in history.frames for name in frame.beacons)}
    colour_of = colours(names)
    residuals: dict[str, list[tuple[float, float]]] = {name: [] for name in names}
    for stamp, name, error in history.residuals.rows:
        residuals.get(name, []).append((stamp, error))
    data = {
        # Names go in lists: to JavaScript, a key such as `__proto__` is more than text.
        "summary": {k: value for k, value in summary.items() if k not in ("beacons", "robots")},
        "robots": [
            {"name": name, "colour": colour, **summary["robots"][name]}
            for name, colour in robot_colours(team or ()).items()
        ],
        "beacons": [
            {
                "name": name,
                "colour": colour,
                "final": summary["beacons"].get(name),
                "states": history.timeline.states.get(name, []),
                "residuals": _pack(np.reshape(residuals[name], (-1, 2)), exact=True),
            }
            for name, colour in colour_of.items()
        ],
        "residuals": _residuals(history.residuals, list(colour_of)),
        "warnings": [
            {"text": text, "stamp": history.timeline.warnings.get(index)}
            for index, text in enumerate(summary["warnings"])
        ],
        "drops": _drops(history.timeline),
        "frames": [_frame(frame, list(colour_of)) for frame in history.frames],
        "trajectory": _paths(thinned_paths(trajectory, team, PATH_POINTS)),
        "odometry": _paths(
            {n: thinned(x, PATH_POINTS // len(odometry)) for n, x in odometry.items()}
        ),
        "causes": [[cause.label, cause.advice, cause.first_warning < NEVER] for cause in Cause],
        "timed": timed,
        "truth": None if truth is None else _truth(truth),
        "updates": _updates(updates),
    }
    page = Template(_template("report.html")).substitute(
        style=_template("report.css"),
        script="\n".join(map(_template, SCRIPTS)),
        # With no `<` in it, no text can close the element that holds the data.
        data=json.dumps(data, allow_nan=False, separators=(",", ":")).replace("<", r"\u003c"),
    )
    path.write_text(page, encoding="utf-8")


def _template(name: str) -> str:
    return (resources.files("nfisam_ros.view") / "templates" / name).read_text(encoding="utf-8")


def _pack(rows: Array, exact: bool = False) -> dict[str, Any]:
    """The first two columns as integers that span their box: 16 bits each, or 32 if `exact`."""
    points = rows[np.isfinite(rows[:, :2]).all(-1), :2]
    kind = np.dtype("<u4" if exact else "<u2")
    low, high = (points.min(0), points.max(0)) if len(points) else np.zeros((2, 2))
    step = np.where(high > low, high - low, 1.0) / np.iinfo(kind).max
    packed = base64.b64encode(((points - low) / step).round().astype(kind).tobytes())
    return {
        "low": low.tolist(),
        "step": step.tolist(),
        "bytes": kind.itemsize,
        "base64": packed.decode(),
    }


def _rounded(values: Any, digits: int = 3) -> list[float]:
    return [round(float(value), digits) for value in np.nan_to_num(values)]


def _side(places: Array | None) -> dict[str, Any]:
    """The x and z of places that have a z."""
    return {"side": _pack(places[:, ::2])} if places is not None and places.shape[1] > 2 else {}


def _paths(paths: Mapping[str, Array]) -> list[dict[str, Any]]:
    return [
        {"name": name, "points": _pack(poses), "pose": _rounded(poses[-1])}
        | _side(se2.position_of(poses))
        for name, poses in paths.items()
        if len(poses)
    ]


def _frame(frame: Frame, names: list[str]) -> dict[str, Any]:
    beacons = [
        {
            "index": index,
            "at": _rounded(frame.beacons[name].position),
            "resolved": bool(frame.beacons[name].resolved),
            "cloud": _pack(frame.clouds[name]) if len(frame.clouds.get(name, ())) else None,
            **_side(frame.clouds.get(name)),
        }
        for index, name in enumerate(names)
        if name in frame.beacons
    ]
    return {
        "stamp": float(frame.stamp),
        "keyframes": frame.keyframes,
        "paths": _paths(frame.paths),
        "cloud": _pack(frame.pose_cloud),
        **_side(frame.pose_cloud),
        "beacons": beacons,
        "calibration": {name: _rounded(value, 7) for name, value in frame.calibration.items()},
    }


def _residuals(residuals: Residuals, names: list[str]) -> dict[str, Any]:
    bound, outliers = residuals.outliers()
    places = {name: index for index, name in enumerate(names)}
    return {
        "count": residuals.count,
        "bound": bound,
        "sigmas": OUTLIER_SIGMAS,
        "more": len(outliers) == OUTLIERS,
        "outliers": [
            {"stamp": stamp, "beacon": places[name], "error": round(error, 3)}
            for stamp, name, error in outliers
            if name in places
        ],
    }


def _drops(timeline: Timeline) -> list[dict[str, Any]]:
    """For each cause, the stamp at which each bin starts and its count."""
    causes: dict[tuple[str, str], list[tuple[float, int]]] = {}
    for (kind, cause, index), count in sorted(timeline.drops.items()):
        causes.setdefault((kind, cause), []).append((index * timeline.bin_seconds, count))
    return [{"kind": kind, "cause": cause, "bins": bins} for (kind, cause), bins in causes.items()]


def _truth(truth: TrueMap) -> dict[str, Any]:
    return {
        "paths": [_pack(thinned(path, PATH_POINTS)) for path in truth.paths],
        "beacons": [_rounded(place) for place in truth.beacons.values()],
    }


def _updates(updates: Array) -> dict[str, Any]:
    """Update times by kind, as stamps and decimal logarithms. Thinning keeps the slowest."""
    kinds = {}
    for kind, rows in ("flow", updates[updates[:, 2] > 0]), ("affine", updates[updates[:, 2] == 0]):
        slowest = rows[np.argsort(rows[:, 1])[-UPDATE_POINTS // 20 :]]
        shown = np.unique(np.vstack([thinned(rows, UPDATE_POINTS), slowest]), axis=0)
        kinds[kind] = {
            "count": len(rows),
            "median": float(np.median(rows[:, 1])) if len(rows) else None,
            "worst": float(rows[:, 1].max()) if len(rows) else None,
            "points": _pack(np.column_stack([shown[:, 0], np.log10(shown[:, 1].clip(1e-6))])),
        }
    return kinds

"""From the outcome of a run to its folder of results."""

import math
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from statistics import mode
from typing import Any, cast

import numpy as np

from nfisam_ros import __version__
from nfisam_ros.core.geometry import Array
from nfisam_ros.core.results import Beacon
from nfisam_ros.errors import InputError
from nfisam_ros.frontend.ids import in_order
from nfisam_ros.frontend.snapshot import Snapshot
from nfisam_ros.io.logs.names import WITH_TRUTH
from nfisam_ros.io.logs.truth import Truth, read_truth, read_truths
from nfisam_ros.io.maps import store
from nfisam_ros.io.maps.survey_file import survey_text
from nfisam_ros.io.results import files
from nfisam_ros.runs import score
from nfisam_ros.runs.console import KEPT_WARNINGS, Console
from nfisam_ros.runs.outcome import Online, Outcome
from nfisam_ros.view.page import write_page
from nfisam_ros.view.picture import beacon_clouds, draw_posterior, pose_samples
from nfisam_ros.view.relative import map_frame, relative_sigmas

FORMAT_VERSION = 1
FILES = ("samples.npz", "trajectory.tum", "beacons.csv", files.REPORT, "posterior.png")
LISTED_NAMES = 8  # More would not fit a line of the summary.
NOTICEABLE_SCALE = 0.01  # Wheels are seldom calibrated better.
_OWN_FILES = "trajectory_*.tum", "online_*.tum", "online_*.csv"
ONLINE, TRUST, PAGE, SURVEY = "online.tum", "online.csv", "report.html", "survey.yaml"
PUBLISHED = "published.mcap"


@dataclass(frozen=True)
class Request:
    """What the user asked for."""

    command: str
    source: str
    settings: Mapping[str, object]
    out: Path
    truth: str | None = None

    def check(
        self,
        more: Iterable[str],
        inputs: Iterable[Path | None] = (),
        map_file: Path | None = None,
    ) -> None:
        """Refuse what would fail after a run that writes `more` files, or destroy a user's file."""
        if self.truth not in (None, *WITH_TRUTH) and not Path(str(self.truth)).exists():
            raise InputError(f"{self.truth}: no such file; give --truth a CSV, TUM or graph file")
        names = (*FILES, *more)
        written = {(self.out / name).resolve() for name in names}
        for given in (self.source, self.truth, map_file, *inputs):
            if given and Path(given).resolve() in written:
                raise InputError(f"the results would overwrite {given}; give another --out")
        files.check_writable(self.out, names)
        files.check_are_results(self.out, names)
        if map_file:
            store.check_writable(map_file)


def write_results(request: Request, outcome: Outcome, console: Console) -> list[str]:
    """Score the run and write its files. Returns a summary in a few lines.

    A truth that cannot be used is an error, but it is raised only once the files are written.
    """
    console.hint("writing the results")
    errors: dict[str, float] = {}
    truth = failure = None
    if request.truth is not None:
        try:
            scored = _score_team if outcome.final.tracks else _score
            errors, truth = scored(request, outcome)
        except InputError as error:
            failure = f"the results are in {request.out}, but not scored: {error}"
    survey = _survey(
        outcome, cast(Sequence[str], request.settings.get("survey_frame", ())), console
    )
    warnings = console.warnings + ([failure] if failure else [])
    summary = files.plain(_summary(request, outcome, errors, truth, warnings))
    with files.replacing(request.out) as folder:
        _write_files(folder, outcome, summary, truth)
        if survey:
            (folder / SURVEY).write_text(survey, encoding="utf-8")
        files.write_report(
            folder / files.REPORT,
            summary | {"files": files.manifest(request.out, folder)},
            associations=map(asdict, outcome.final.associations),
            mixtures=map(asdict, outcome.mixtures),
            updates=outcome.updates,
        )
        robots = sorted(p.name for own in _OWN_FILES for p in request.out.glob(own))
        stale = [
            name
            for name in (ONLINE, TRUST, PAGE, SURVEY, PUBLISHED, *robots)
            if (request.out / name).exists() and not (folder / name).exists()
        ]
    for name in stale:
        console.say(f"note: {request.out / name} is from an earlier run")
    if failure:
        raise InputError(failure)
    return _closing_lines(summary, request.out)


def _survey(outcome: Outcome, frame: Sequence[str], console: Console) -> str:
    """The text of its file, if there is a map. A frame that cannot be used leaves the map's own."""
    if not (
        outcome.saved and any(b.is_placed and not b.stale for b in outcome.saved.beacons.values())
    ):
        return ""
    try:
        return survey_text(outcome.saved, frame)
    except InputError as error:
        console.warn(f"{SURVEY} is in the map's own frame: {error}")
        return survey_text(outcome.saved)


def _score_team(request: Request, outcome: Outcome) -> tuple[dict[str, float], Truth]:
    """All tracks are aligned as one."""
    truths, trajectory = read_truths(str(request.truth), outcome.team), outcome.final.trajectory
    stamps, poses, truth = score.paired_team(trajectory, outcome.team, truths)
    errors = {"trajectory_error": score.trajectory_error(stamps, poses, truth)}
    return errors, score.truth_in_map(stamps, poses, truth)


def _score(request: Request, outcome: Outcome) -> tuple[dict[str, float], Truth]:
    trajectory, truth = outcome.final.trajectory, read_truth(str(request.truth))
    names = trajectory.names if request.command == "solve" else ()  # A log's are made up.
    stamps, poses, truth = score.paired(names, trajectory.stamps, trajectory.poses, truth)
    errors = {"trajectory_error": score.trajectory_error(stamps, poses, truth)}
    online, fixed = outcome.online.get("", Online()).poses, _frame_fixed(outcome.final)
    if len(online) > 1:
        errors["online_error"] = score.trajectory_error(online[:, 0], online[:, 1:5], truth)
    if fixed is not None and len(live := online[online[:, 0] >= fixed]) > 1:
        with suppress(InputError):  # The truth may end before the frame is fixed.
            errors["live_error"] = score.live_error(live[:, 0], live[:, 1:5], stamps, poses, truth)
    return errors, score.truth_in_map(stamps, poses, truth)


def _frame_fixed(final: Snapshot) -> float | None:
    return final.pose.frame_fixed if final.pose else None


def _live(final: Snapshot, online: Online | None) -> dict[str, Any]:
    """What a track's published poses say, if it had any."""
    if online is None or not len(online.poses):
        return {}
    changes = [
        {"time": t, "trusted": not distrust, "reason": distrust} for t, distrust in online.distrusts
    ]
    trust = {"share": online.spreads[:, 3].mean(), "changes": changes[:KEPT_WARNINGS]}
    return {"frame_fixed": _frame_fixed(final), "trust": trust}


def _sensors(final: Snapshot) -> dict[str, Any]:
    return {
        "calibration": {name: term._asdict() for name, term in final.calibration.items()},
        "noise": final.noise,
        "counts": {"odometry": asdict(final.odometry), "ranges": asdict(final.ranges)}
        | ({"between": asdict(final.between)} if final.between.received else {})
        | {name: asdict(counts) for name, counts in final.sensors.items()},
    }


def _summary(
    request: Request,
    outcome: Outcome,
    errors: Mapping[str, float],
    truth: Truth | None,
    warnings: list[str],
) -> dict[str, Any]:
    final = outcome.final
    stamps = final.trajectory.stamps if len(final.trajectory.stamps) else np.zeros(1)
    beacons = {name: _beacon(final.beacons[name]) for name in in_order(final.beacons)}
    for name, terms in final.beacon_terms.items():
        if name in beacons:
            beacons[name]["calibration"] = {term: each._asdict() for term, each in terms.items()}
    for name, fit in final.fits.items():
        if name in beacons:
            beacons[name] |= fit._asdict()
    for name, sigmas in _relative_sigmas(final).items():
        beacons[name]["relative_sigma"] = np.linalg.norm(sigmas)
        beacons[name] |= {
            f"relative_sigma_{axis}": s for axis, s in zip("xyz", sigmas, strict=False)
        }
    for name, error in (score.beacon_errors(final.beacons, truth) if truth else {}).items():
        beacons[name]["error"] = error
    return {
        "format_version": FORMAT_VERSION,
        "nfisam_version": __version__,
        "command": request.command,
        "source": request.source,
        **errors,
        "keyframes": len(final.trajectory.stamps),
        "start": stamps[0],
        "end": stamps[-1],
        **_live(final, outcome.online.get("")),
        "run_seconds": round(outcome.seconds, 3),
        "update_seconds": round(outcome.updates.rows.array()[:, 1].sum(), 6),
        "warnings": warnings,
        **_sensors(final),
        **({"site": final.site._asdict()} if final.site else {}),
        "beacons": beacons,
        "robots": _robots(outcome, truth),
        "settings": request.settings,
    }


def _is_localized(final: Snapshot) -> bool:
    return final.pose is not None and final.pose.localized


def _relative_sigmas(final: Snapshot) -> dict[str, Array]:
    """Of each beacon's heaviest mode, in the frame that the trajectory sets."""
    clouds = beacon_clouds(final.samples, final.beacons)
    resolved = {name: cloud for name, cloud in clouds.items() if final.beacons[name].resolved}
    poses = pose_samples(final.samples, final.beacons)
    frame = map_frame(poses, resolved) if len(poses) > 1 and not final.tracks else None
    return {
        name: relative_sigmas(frame, cloud, [mode.mean for mode in final.beacons[name].modes])
        for name, cloud in clouds.items()
        if frame
    }


def _robots(outcome: Outcome, truth: Truth | None) -> dict[str, dict[str, Any]]:
    robots: dict[str, dict[str, Any]] = {
        robot: {"file": files.robot_file(robot), "keyframes": len(rows)}
        for robot, rows in outcome.team.items()
    }
    for robot in robots.keys() & outcome.final.tracks.keys():
        own = outcome.final.tracks[robot]
        robots[robot] |= _live(own, outcome.online[robot]) | _sensors(own)
    if robots and truth:
        for robot, error in score.robot_errors(
            outcome.final.trajectory, outcome.team, truth
        ).items():
            robots[robot]["trajectory_error"] = error
    return robots


def _beacon(beacon: Beacon) -> dict[str, Any]:
    covariance = beacon.modes[0].covariance
    sigmas = np.sqrt(covariance.diagonal().clip(0))
    return {
        "x": beacon.position[0],
        "y": beacon.position[1],
        "resolved": beacon.resolved,
        "sigma": beacon.modes[0].sigma,
        "sigma_x": sigmas[0],
        "sigma_y": sigmas[1],
        "covariance_xy": covariance[0, 1],
        **({"z": beacon.position[2], "sigma_z": sigmas[2]} if len(sigmas) > 2 else {}),
        "advice": beacon.advice,
        "modes": [mode._asdict() for mode in beacon.modes],
    }


def _write_files(
    folder: Path, outcome: Outcome, summary: Mapping[str, Any], truth: Truth | None
) -> None:
    final, poses = outcome.final, outcome.final.trajectory.poses
    samples, trajectory, beacons, _, picture = (folder / name for name in FILES)
    files.write_samples(samples, final.samples)
    files.write_trajectory(trajectory, final.trajectory.stamps, poses, final.trajectory.tilts)
    for robot, rows in outcome.team.items():
        own = folder / files.robot_file(robot)
        tilts = None if final.trajectory.tilts is None else final.trajectory.tilts[rows]
        files.write_trajectory(own, final.trajectory.stamps[rows], poses[rows], tilts)
    spatial = final.trajectory.tilts is not None and all(
        "z" in b for b in summary["beacons"].values()
    )
    files.write_beacons(beacons, summary["beacons"], spatial=spatial)
    draw_posterior(
        picture,
        poses,
        final.samples,
        final.beacons,
        truth,
        outcome.team,
        relative=_is_localized(final),
    )
    for robot, (online, spreads, _) in outcome.online.items():
        if len(online):
            files.write_trust(folder / files.robot_file(robot, TRUST), online[:, 0], spreads)
            own = folder / files.robot_file(robot, ONLINE)
            files.write_trajectory(own, online[:, 0], online[:, 1:5], online[:, 5:])
    if outcome.published:
        outcome.published.replace(folder / PUBLISHED)
    if outcome.history is not None:
        write_page(
            folder / PAGE,
            summary,
            outcome.history,
            trajectory=poses,
            odometry=outcome.odometry,
            updates=outcome.updates.rows.array(),
            truth=truth,
            team=outcome.team,
            timed=outcome.timed,
        )


def _listed(names: list[str]) -> str:
    return ", ".join(names[:LISTED_NAMES]) + (" and more" if len(names) > LISTED_NAMES else "")


def _scale_line(terms: Mapping[str, Mapping[str, float]]) -> str:
    """Only a survey tells which of the two is right, so a difference is no fault."""
    if "odometry_scale" not in terms:
        return ""
    ranges, wheels = terms["range_scale"], terms["odometry_scale"]
    longer = ranges["value"] / wheels["value"] - 1
    if abs(longer) < max(NOTICEABLE_SCALE, 2 * math.hypot(ranges["sigma"], wheels["sigma"])):
        return ""
    return (
        f"ranges read {abs(longer):.1%} {'longer' if longer > 0 else 'shorter'} than the odometry"
    )


def _closing_lines(summary: Mapping[str, Any], out: Path) -> list[str]:
    beacons = summary["beacons"].values()
    lines = {
        "keyframes": f"{summary['keyframes']} in {summary['run_seconds']:.1f} s",
        "beacons": f"{sum(beacon['resolved'] for beacon in beacons)} of {len(beacons)} resolved",
    }
    further = [name for name in summary["counts"] if name not in ("odometry", "ranges", "between")]
    for name in ["ranges"] * (summary["counts"]["ranges"]["received"] > 0 or not further) + further:
        own = summary["counts"][name]
        drops = ", ".join(f"{count} {cause}" for cause, count in own["dropped"].items())
        lines[name] = f"{own['used']} of {own['received']} used" + f"; dropped: {drops}" * bool(
            drops
        )
    if scale := _scale_line(summary["calibration"]):
        lines["scale"] = scale
    if sigmas := [beacon["sigma"] for beacon in beacons if beacon["resolved"]]:
        lines["beacon sigma"] = f"at most {max(sigmas):.3f} m"
    if trust := summary.get("trust"):
        distrust = trust["changes"][-1]["reason"]
        lines["trusted"] = (
            f"{trust['share']:.0%} of the poses" + f"; at the end, {distrust}" * bool(distrust)
        )
    if summary["robots"]:
        own = summary["robots"].items()
        shares = {n: f" ({r['trust']['share']:.0%} trusted)" for n, r in own if "trust" in r}
        lines["robots"] = _listed([name + shares.get(name, "") for name in summary["robots"]])
    if unresolved := [
        name for name, beacon in summary["beacons"].items() if not beacon["resolved"]
    ]:
        lines["unresolved"] = _listed(unresolved)
    if advice := [beacon["advice"] for beacon in beacons if beacon["advice"]]:
        lines["usual advice"] = mode(advice)
    for name in ("live_error", "trajectory_error", "online_error"):
        if summary.get(name) is not None:
            lines[name.replace("_", " ")] = f"{summary[name]:.3f} m"
    lines["results"] = str(out)
    return [f"{label + ':':18}{text}" for label, text in lines.items()]

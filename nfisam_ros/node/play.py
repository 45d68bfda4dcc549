"""The `nfisam_player` process: plays a log to a running node and reports on its map."""

from __future__ import annotations

import argparse
import math
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path
from time import monotonic
from typing import TYPE_CHECKING, Any

from nfisam_ros.errors import InputError
from nfisam_ros.node.main import run_process

if TYPE_CHECKING:
    from nfisam_ros.io.logs.truth import Truth
    from nfisam_ros.node.playing.outcome import PlayedMap

PROGRESS_SECONDS = 10.0  # Shows that it runs, without burying the node's lines.


def main() -> None:
    parser = argparse.ArgumentParser("nfisam_player", description="Play a log to a running node.")
    parser.add_argument("log", help="plaza1, plaza2, a folder of CSV files or a bag")
    parser.add_argument("--rate", type=_rate, default=1.0, help="speed of playback (default 1)")
    parser.add_argument("--clock", action="store_true", help="publish /clock")
    parser.add_argument("--params", help="a parameter file that names the log's topics and fields")
    parser.add_argument("--node", default="nfisam", help="the node's name (default nfisam)")
    parser.add_argument("--out", help="a folder for the picture of the map")
    parser.add_argument("--truth", help="ground truth, for the trajectory error")
    words = sys.argv[1:]
    options = parser.parse_args(words[: [*words, "--ros-args"].index("--ros-args")])
    run_process("nfisam_player", lambda: _play(options))


def _rate(text: str) -> float:
    if not 0 < float(text) < math.inf:
        raise argparse.ArgumentTypeError("must be above 0")
    return float(text)


def _say(text: str) -> None:
    print(text, flush=True)


def _play(options: argparse.Namespace) -> None:
    import rclpy

    from nfisam_ros.frontend.team.roster import Roster, is_team
    from nfisam_ros.io.logs.teams import open_any, with_tracks
    from nfisam_ros.io.logs.truth import read_truth, read_truths
    from nfisam_ros.io.params import read_params
    from nfisam_ros.io.results.files import check_writable
    from nfisam_ros.node.playing.outcome import collect
    from nfisam_ros.node.playing.player import Player, TeamPlayer
    from nfisam_ros.node.playing.remote import Remote
    from nfisam_ros.settings.load import make_settings

    settings = make_settings(read_params(options.params) if options.params else {})
    settings = with_tracks(options.log, settings)
    readings: Iterable[Any] = open_any(options.log, settings, _say)
    truths = (
        read_truths(options.truth, Roster(settings).named)
        if options.truth and is_team(settings)
        else {}
    )
    truths = truths or ({"": read_truth(options.truth)} if options.truth else {})
    picture = Path(options.out, "posterior.png").absolute() if options.out else None
    if picture:
        check_writable(picture.parent, [picture.name])
    node = rclpy.create_node("nfisam_player")
    player = (TeamPlayer if is_team(settings) else Player)(node, settings, clock=options.clock)
    remote = Remote(node, options.node)
    _say(f"Waiting for {remote.name}.")
    remote.wait_until_ready()
    if is_team(settings) and "ranges" in remote.parts:
        names = ", ".join(Roster(settings).named[:12])
        raise InputError(f"the log holds {names}; name them in the node's robots and tags")
    remote.connect(player.is_heard)
    _say(f"Playing {options.log} at {options.rate:g} times its speed.")
    player.play(_with_progress(readings), options.rate)
    for name, lost in remote.missing(player.sent).items():
        _say(f"{name.capitalize()}: {player.sent[name]} messages sent, {lost} lost")
    _report(collect(remote), truths, picture)


def _with_progress(readings: Iterable[Any]) -> Iterator[Any]:
    said = monotonic()
    for count, reading in enumerate(readings):
        if monotonic() - said > PROGRESS_SECONDS:
            said = monotonic()
            _say(f"Played {count:,} messages.")
        yield reading


def _report(outcome: PlayedMap, truths: dict[str, Truth], picture: Path | None) -> None:
    from nfisam_ros.frontend.snapshot import Trajectory
    from nfisam_ros.runs.score import paired_team, trajectory_error, truth_in_map
    from nfisam_ros.view.picture import draw_posterior

    stamps, poses, beacons, samples, team = outcome
    if not len(stamps):
        raise InputError("the node has no trajectory; its warnings say why")
    _say(f"Beacons resolved: {sum(each.resolved for each in beacons.values())} of {len(beacons)}")
    scored = (stamps, poses, truths[""]) if "" in truths else None
    if truths and team:
        path = Trajectory(tuple(map(str, range(len(stamps)))), stamps, poses)
        scored = paired_team(path, team, {name: truths[name] for name in team if name in truths})
    if picture:
        aligned = truth_in_map(*scored) if scored else None
        draw_posterior(picture, poses, samples, beacons, aligned, team, relative=not team)
        _say(f"Picture: {picture}")
    if scored:
        _say(f"Trajectory error: {trajectory_error(*scored):.3f} m")


if __name__ == "__main__":
    main()

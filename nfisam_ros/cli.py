"""The `nfisam` command. Heavy imports wait until a command runs, so that `--help` is quick."""

import argparse
import os
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NoReturn

from nfisam_ros import __version__
from nfisam_ros.errors import InputError
from nfisam_ros.runs.console import INTERRUPTED, Console, printable
from nfisam_ros.settings.presets import PRESETS

BAD_INPUT, BAD_USAGE, BROKEN_PIPE = 1, 2, 141  # Exit codes. The last is the shell's for SIGPIPE.
# The matrices are small, so more threads only spin. These must be set before numpy loads.
THREAD_LIMITS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
EXAMPLES = """\
examples:
  nfisam replay plaza1 --out out/plaza1 --report
  nfisam replay my_bag --out out/mine --odom-topic /odom --range-topic '/uwb/*'
  nfisam solve graph.fg --out out/graph --until X9
  nfisam export plaza1 --out out/plaza1_bag
  nfisam survey map.json --frame A0 A1 > survey.yaml
  nfisam map show map.json
"""


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command and return its exit code."""
    options = _parser().parse_args(argv)
    for name in THREAD_LIMITS:
        os.environ.setdefault(name, "1")
    console = Console()
    try:
        with console.leaving_on_interrupt():
            from nfisam_ros.runs.commands import COMMANDS
        lines = COMMANDS[options.command](options, console)
        console.clear()
        print("\n".join(map(printable, lines)), flush=True)
    except InputError as error:
        console.say(f"nfisam: {error}")
        return BAD_INPUT
    except MemoryError:
        console.say("nfisam: out of memory; ask for fewer --samples, or set a smaller window")
        return BAD_INPUT
    except KeyboardInterrupt:
        console.say("nfisam: interrupted")
        return INTERRUPTED
    except BrokenPipeError:
        # The reader has left, as `head` does. Python would complain again when it exits.
        for stream in sys.stdout, sys.stderr:
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
        return BROKEN_PIPE
    return 0


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(BAD_USAGE, printable(f"{self.prog}: {message}; see `{self.prog} --help`") + "\n")


def _path(text: str) -> Path:
    """An unset shell variable gives empty text, which must not come to mean this folder."""
    if not text.strip():
        raise argparse.ArgumentTypeError("the path is empty")
    return Path(os.path.expanduser(text))


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="nfisam",
        description="Range SLAM that keeps the whole posterior. No command here needs ROS.",
        epilog=EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"nfisam {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, title="commands")

    def command(name: str, purpose: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)

    solve = command("solve", "solve a factor graph, step by step")
    solve.add_argument("source", metavar="GRAPH", help="a .fg file, or a planar .pyfg file")
    _add_results(solve)
    solve.add_argument("--until", metavar="POSE", help="stop after the step that holds this pose")
    _add_solver(solve)

    replay = command("replay", "map from a log of odometry and ranges, as the node would")
    _add_log(replay)
    _add_results(replay)(
        "--mcap", action="store_true", help="also write published.mcap, with the node's topics"
    )
    _add_solver(replay)
    add = replay.add_argument_group("maps").add_argument
    add("--save-map", type=_path, metavar="FILE", help="write the final map")
    add("--load-map", type=_path, metavar="FILE", help="start from a saved map")

    export = command("export", "write a log as a bag with the topics /odom and /ranges")
    _add_log(export)
    export.add_argument("--out", type=_path, required=True, metavar="BAG", help="the new bag")
    export.add_argument(
        "--storage",
        choices=("sqlite3", "mcap", "ros1"),
        help="its format (default: ros1 for a name that ends in .bag, otherwise sqlite3)",
    )

    survey = command("survey", "print a saved map's beacons as a file for surveyed_beacons")
    survey.add_argument("source", type=_path, metavar="MAP", help="a saved map")
    survey.add_argument(
        "--frame",
        nargs=2,
        metavar=("ORIGIN", "ON_X"),
        help="the beacon at the origin and one on the x axis (default: the map's frame)",
    )
    _add_map_actions(command("map", "show, compare, move or merge saved maps"))
    return parser


def _add_map_actions(parser: argparse.ArgumentParser) -> None:
    actions = parser.add_subparsers(dest="action", required=True, title="actions")
    purposes = {
        "show": "list a map's beacons",
        "compare": "align two maps, and list how their beacons differ",
        "move": "put a whole map into the frame of some control points",
        "merge": "add to the first map what only the second one has",
    }
    for name, purpose in purposes.items():
        add = actions.add_parser(
            name, help=purpose, description=purpose, allow_abbrev=False
        ).add_argument
        add("source", type=_path, metavar="MAP", help="a saved map")
        if name in ("compare", "merge"):
            add("other", type=_path, metavar="OTHER", help="one that shares two or more beacons")
        if name == "move":
            what = "a CSV file with beacon,x,y and perhaps z and sigma, or a survey.yaml"
            add("--onto", type=_path, required=True, metavar="POINTS", help=what)
        if name in ("move", "merge"):
            add("--out", type=_path, required=True, metavar="FILE", help="the new map")


def _add_results(parser: argparse.ArgumentParser) -> Callable[..., object]:
    """Returns what adds another option to their group."""
    add = parser.add_argument_group("results").add_argument
    add("--out", type=_path, required=True, metavar="DIR", help="the folder for the result files")
    add("--report", action="store_true", help="also write report.html, with the map over time")
    add(
        "--truth",
        metavar="FILE",
        help="score the finished run against a CSV, TUM, .fg or .pyfg file, plaza1 or plaza2",
    )
    return add


def _add_solver(parser: argparse.ArgumentParser) -> None:
    """An option that stands for a setting has its name as `dest`, and leaves the check to it."""
    add = parser.add_argument_group("solver").add_argument
    add(
        "--mode",
        choices=("auto", "paper"),
        help="paper is the published method, as a baseline (default: auto)",
    )
    add("--samples", metavar="N", help="joint samples to write (default: 1000)")
    add("--seed", metavar="N", help="the same seed gives the same result (default: 0)")
    add(
        "--no-refine",
        dest="refine",
        action="store_const",
        const=False,
        help="give the flows' own samples, not corrected against the raw factors",
    )


def _add_log(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "source",
        metavar="LOG",
        help="a folder with odometry.csv and ranges.csv or with one such for each robot, a ROS 1 "
        "or ROS 2 bag, plaza1, plaza2 or simulated_site",
    )
    add = parser.add_argument_group("settings").add_argument
    add("--params", type=_path, metavar="FILE", help="a ROS 2 parameter file, or flat YAML")
    add(
        "--set",
        dest="assignments",
        action="append",
        metavar="NAME=VALUE",
        help="set one parameter, over the file's value; repeatable",
    )
    add = parser.add_argument_group("topics of a bag").add_argument
    add("--odom-topic", metavar="TOPIC", help="the odometry, where there are several")
    add(
        "--range-topic",
        dest="range_topics",
        action="append",
        metavar="TOPIC",
        help="a topic of ranges, or a pattern with *; repeatable",
    )
    add(
        "--radio",
        dest="radios",
        action="append",
        metavar="ID",
        help="a radio on the robot, where topics name pairs of radios; repeatable",
    )
    add(
        "--preset",
        dest="range_preset",
        metavar="NAME",
        help=f"the range driver: {', '.join(PRESETS)}",
    )

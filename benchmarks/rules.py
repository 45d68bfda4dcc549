"""What each rule about resolving beacons is worth: the same drives with and without it.

python -m benchmarks.rules --drives 100 --flights 20

A drive ends once all its beacons have resolved. It is run again without a rule only if that rule
ever acted in it.
"""

import argparse
import json
import math
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np

from benchmarks.drive_truth import wrong_beacons
from benchmarks.drives import DRIVES
from benchmarks.results import kept, results_folder
from nfisam_ros.core.auto.fit_record import Sighting
from nfisam_ros.core.auto.provisional import Provisional
from nfisam_ros.core.auto.resolver import Resolver
from nfisam_ros.core.batch.solutions import Solutions
from nfisam_ros.core.sampling.laplace import LaplaceMode
from nfisam_ros.core.sampling.mode_search import ModeSearch
from nfisam_ros.core.warm_up import warm_up
from nfisam_ros.frontend.robot.mapper import Mapper
from nfisam_ros.settings import Settings

Record = dict[str, Any]


class Rule(NamedTuple):
    """A method, and what it would return if there were no such rule."""

    owner: type
    method: str
    without: Any


RULES = {
    "swings": Rule(LaplaceMode, "swings", False),
    "trial": Rule(Resolver, "_is_confirmed", True),
    "across": Rule(ModeSearch, "_across", False),
    "height": Rule(Provisional, "_is_height_clear", True),
    "narrow": Rule(Provisional, "_is_narrow", True),
    "drift": Rule(Sighting, "has_drifted", False),
    "solve": Rule(Solutions, "_differ", False),
}


@contextmanager
def _watched(without: str, acted: set[str]) -> Iterator[None]:
    def wrapped(name: str, rule: Rule) -> Callable[..., Any]:
        original = getattr(rule.owner, rule.method)

        def method(*args: Any, **kwargs: Any) -> Any:
            found = original(*args, **kwargs)
            if np.any(found != rule.without):
                acted.add(name)
            return rule.without if name in without.split("+") else found

        return method

    with ExitStack() as stack:
        for name, rule in RULES.items():
            stack.enter_context(patch.object(rule.owner, rule.method, wrapped(name, rule)))
        yield


def _drive(kind: str, seed: int, without: str) -> Record:
    drive, mapper, started = DRIVES[kind](seed), Mapper(Settings()), time.process_time()
    resolved, wrong, acted = dict[str, float](), dict[str, float](), set[str]()
    start, reopened = math.inf, 0
    with _watched(without, acted):
        for reading in drive.readings():
            start = min(start, reading.stamp)
            mapper.add(reading)
            if (update := mapper.update()) and (update.resolved or update.reopened):
                resolved = {n: t for n, t in resolved.items() if n not in update.reopened}
                resolved |= dict.fromkeys(update.resolved, reading.stamp - start)
                wrong |= wrong_beacons(drive, mapper.snapshot())
                reopened += len(update.reopened)
                if len(resolved) == len(drive.beacons):
                    break
        else:
            if (update := mapper.finish()) and (update.resolved or resolved):
                resolved |= dict.fromkeys(update.resolved, drive.duration)
                wrong |= wrong_beacons(drive, mapper.snapshot())
    return {
        "seed": seed,
        "resolved": len(resolved),
        "waited": sum(resolved.get(name, drive.duration) for name in drive.beacons),
        "beacons": len(drive.beacons),
        "wrong": wrong,
        "reopened": reopened,
        "acted": sorted(acted),
        "seconds": time.process_time() - started,
    }


def _kept(folder: Path, without: str, job: tuple[str, int]) -> Record:
    whole = _kept(folder, "", job) if without else None
    if whole and not set(without.split("+")) & set(whole["acted"]):
        return whole
    return kept(folder / f"rules.{job[0]}.{job[1]}.{without}.json", partial(_drive, *job, without))


def _summary(records: list[Record]) -> Record:
    keys = "beacons", "resolved", "reopened", "waited", "seconds"
    sums = {key: round(sum(record[key] for record in records)) for key in keys}
    sums["waited"] = round(sums["waited"] / sums["beacons"], 1)
    return {**sums, "wrong": {r["seed"]: len(r["wrong"]) for r in records if r["wrong"]}}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--without", nargs="*", default=tuple(RULES), help="join several with +")
    for name, count in ("drives", 100), ("flights", 20):
        parser.add_argument(f"--{name}", type=int, default=count)
        parser.add_argument(f"--more-{name}", type=int, nargs="*", default=(), metavar="SEED")
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=2)
    options, report = parser.parse_args(), {}
    jobs = [("all", options.first + i) for i in range(options.drives)]
    jobs += [("flights", options.first + i) for i in range(options.flights)]
    jobs += [("all", seed) for seed in options.more_drives]
    jobs += [("flights", seed) for seed in options.more_flights]
    warm_up()
    with get_context("fork").Pool(options.jobs) as pool:
        for without in ("", *options.without):
            records = pool.map(partial(_kept, results_folder(), without), jobs, 1)
            report[without or "all rules"] = _summary(records)
            print(without, report[without or "all rules"], file=sys.stderr, flush=True)
    print(json.dumps(report, indent=1))


if __name__ == "__main__":
    main()

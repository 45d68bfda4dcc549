"""What a change to the estimator must pass: the logs and cases of `field`, and some drives.

python -m benchmarks.gate
python -m benchmarks.gate --only woods shadow --drives 0 --flights 0

The jobs are forked from one warm process, and their seconds are CPU time without the start.
"""

import argparse
import io
import json
import resource
import sys
import time
from collections.abc import Sequence
from contextlib import redirect_stderr, redirect_stdout
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from typing import Any

from benchmarks import drives, field
from benchmarks.results import kept, results_folder
from nfisam_ros import cli
from nfisam_ros.core.warm_up import warm_up

_SHOWN = "error", "resolved", "sigmas", "live", "covered", "trusted", "misled", "seconds"
Job = tuple[str, str | int]  # "log" and a row, or a kind of drive and its seed.


def in_process(words: Sequence[str], out: Path) -> tuple[float, int, dict[str, Any]]:
    began = time.process_time()
    with redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()) as said:
        if cli.main([*words, f"--out={out}"]):
            raise RuntimeError(said.getvalue())
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 // 10**6
    return time.process_time() - began, megabytes, json.loads((out / "report.json").read_text())


def _run(folder: Path, seed: int, job: Job) -> tuple[Job, dict[str, Any]]:
    kind, name = job
    if kind == "log":
        run = partial(field.replay, field.ROWS[str(name)], seed, in_process)
        return job, kept(folder / f"{name}.{seed}.json", run)
    return job, drives.kept_drive(int(name), kind, False, 0, {})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="*", choices=field.ROWS, default=tuple(field.ROWS))
    parser.add_argument("--seed", type=int, default=0, help="the solver's, on the logs")
    parser.add_argument("--drives", type=int, default=100)
    parser.add_argument("--flights", type=int, default=20)
    parser.add_argument("--first", type=int, default=0, help="the first drive's and flight's seed")
    parser.add_argument("--jobs", type=int, default=2)
    options = parser.parse_args()
    jobs: list[Job] = [("log", name) for name in options.only]
    for kind, count in ("flights", options.flights), ("all", options.drives):
        jobs += [(kind, seed) for seed in range(options.first, options.first + count)]
    warm_up()
    folder, simulated, failed = results_folder(), dict[str, list[dict[str, Any]]](), False
    print(f"{folder}\n{'':26}", *(f"{name:>8}" for name in _SHOWN), flush=True)
    with get_context("fork").Pool(options.jobs, maxtasksperchild=1) as pool:
        for (kind, name), record in pool.imap(partial(_run, folder, options.seed), jobs):
            if kind == "log":
                missed = field.missed(field.ROWS[str(name)], record)
                figures = (f"{record.get(key, '')!s:>8}" for key in _SHOWN)
                print(f"{name:26}", *figures, *missed, flush=True)
                failed |= bool(missed)
            else:
                simulated.setdefault(kind, []).append(record)
    for kind, records in simulated.items():
        print(kind, json.dumps(summary := drives.summarise(records)))
        failed |= bool(summary["ever_wrong"] or summary["false_alarm_seeds"])
    sys.exit(failed)


if __name__ == "__main__":
    main()

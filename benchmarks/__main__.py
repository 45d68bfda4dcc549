"""Run benchmarks, and write each one's JSON and log to out/benchmarks/.

Each gets a process of its own, so that none pays for another's memory or threads. Two run at a
time, and then one by one those that measure a delay or compare times. With no names, those that
have already run on the present source are skipped.
"""

import argparse
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from subprocess import PIPE

from benchmarks.results import ROOT, results_folder

OUT = ROOT / "out" / "benchmarks"
# Each result's module and options. The long ones that cannot resume come first.
PAIRED = {
    "field": "field",
    "shift": "warehouse --only shift --plot docs/images/warehouse_cost.png",
    "halls": "warehouse --only hall_20 hall hall_200",
    "hall_1000": "warehouse --only hall_1000",
    "shift_paper": "warehouse --only shift --fraction 0.08334 --noise true --set mode=paper "
    "--set window=200 --set keyframe_distance=5 --set range_rate_limit=1 --set flow_period=15",
    "general": "general",
    "general_paper": "general --mode paper --seeds 0 1 2",
    "fidelity": "fidelity",
    "paper_plaza": "paper_plaza --seeds 0",
    "logs": "logs --seeds 0 1 2",
    "site": "site",
    "sensors": "sensors",
    "live_kills": "live_kills",
    "live_soak": "live_soak",
    "general_peers": "general_peers --calls 500000",
    "flows": "flows --seeds 0 1",
    "ideas": "ideas",
    "metropolis_alone": "metropolis_alone",
    "teams": "teams",
    "drives": "drives --first 32500 --drives 500 --faults all --noise default",
    "flights": "drives --first 30500 --drives 200 --faults flights --noise default",
    "rules": "rules --first 3000 --drives 50 --flights 12 --more-drives 564 20029 20357 20391 "
    "--jobs 1",
}
ALONE = {
    "graphs": "graphs --seeds 0 1 2 3 4",
    "large_graphs": "large_graphs --seeds 0 1",
    "small_graph": "small_graph",
    "scaling": "scaling",
    "live_start": "live_start",
    "live_latency": "live_latency",
    "live_tags": "live_tags",
}
BENCHMARKS = PAIRED | ALONE


def _say(line: str) -> None:
    """In one write, so that two threads' lines stay whole."""
    print(line + "\n", end="", flush=True)


def _run(name: str) -> bool:
    """Whether it succeeded. A failure leaves the last result in place."""
    start, words = time.monotonic(), f"-m benchmarks.{BENCHMARKS[name]}".split()
    _say(f"{name}: running")
    OUT.mkdir(parents=True, exist_ok=True)
    path, log = OUT / f"{name}.json", OUT / f"{name}.log"
    with log.open("wb") as said:
        done = subprocess.run([sys.executable, *words], cwd=ROOT, stdout=PIPE, stderr=said)
    if done.returncode:
        _say(f"{name}: failed; see {log}")
        return False
    path.write_bytes(done.stdout)
    (results_folder() / f"{name}.done").touch()
    _say(f"{name}: wrote {path} after {time.monotonic() - start:.0f} s")
    return True


def main() -> None:
    known = ", ".join(BENCHMARKS)
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"of {known}; default: all")
    owed = [name for name in BENCHMARKS if not (results_folder() / f"{name}.done").exists()]
    names = parser.parse_args().names or owed
    if unknown := [name for name in names if name not in BENCHMARKS]:
        parser.error(f"no benchmark {unknown[0]!r}; choose from {known}")
    paired, alone = ([name for name in names if name in kind] for kind in (PAIRED, ALONE))
    with ThreadPoolExecutor(2) as cores:
        results = dict(zip(paired, cores.map(_run, paired), strict=True))
    results |= {name: _run(name) for name in alone}
    if failed := [name for name, succeeded in results.items() if not succeeded]:
        sys.exit(f"failed: {', '.join(failed)}")


if __name__ == "__main__":
    main()

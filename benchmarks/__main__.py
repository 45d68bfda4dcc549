"""Run benchmarks one after another, and write each one's JSON to out/benchmarks/.

Each gets a process of its own, so that none pays for another's memory or threads.
With no names, those that have already run on the present source are skipped.
"""

import argparse
import subprocess
import sys
import time

from benchmarks.results import ROOT, results_folder

OUT = ROOT / "out" / "benchmarks"
# Each result's module and options. Those that are judged by their times come first.
BENCHMARKS = {
    "graphs": "graphs --seeds 0 1 2 3 4",
    "scaling": "scaling",
    "live_start": "live_start",
    "live_latency": "live_latency",
    "field": "field",
    "sensors": "sensors",
    "teams": "teams",
    "live_tags": "live_tags",
    "halls": "warehouse --only hall_20 hall hall_200 hall_1000",
    "shift": "warehouse --only shift --plot docs/images/warehouse_cost.png",
    "shift_paper": "warehouse --only shift --fraction 0.08334 --noise true --set mode=paper "
    "--set window=200 --set keyframe_distance=5 --set range_rate_limit=1 --set flow_period=15",
    "site": "site",
    "live_kills": "live_kills",
    "small_graph": "small_graph",
    "fidelity": "fidelity",
    "ideas": "ideas",
    "metropolis_alone": "metropolis_alone",
    "general": "general",
    "general_paper": "general --mode paper --seeds 0 1 2",
    "general_peers": "general_peers --calls 500000",
    "flows": "flows --seeds 0 1",
    "large_graphs": "large_graphs --seeds 0 1",
    "paper_plaza": "paper_plaza --seeds 0",
    "logs": "logs --seeds 0 1 2",
    "drives": "drives --first 30000 --drives 500 --faults all --noise default --jobs 2",
    "flights": "drives --first 30000 --drives 200 --faults flights --noise default --jobs 2",
    "rules": "rules --first 3000 --drives 50 --flights 12 --more-drives 564 20029 20357 20391",
    "live_soak": "live_soak",
}


def _run(name: str) -> bool:
    """Whether it succeeded. A failure leaves the last result in place."""
    start, words = time.monotonic(), f"-m benchmarks.{BENCHMARKS[name]}".split()
    print(f"{name}: running", flush=True)
    result = subprocess.run([sys.executable, *words], cwd=ROOT, stdout=subprocess.PIPE)
    if result.returncode:
        return False
    OUT.mkdir(parents=True, exist_ok=True)
    path = OUT / f"{name}.json"
    path.write_bytes(result.stdout)
    (results_folder() / f"{name}.done").touch()
    print(f"{name}: wrote {path} after {time.monotonic() - start:.0f} s", flush=True)
    return True


def main() -> None:
    known = ", ".join(BENCHMARKS)
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"of {known}; default: all")
    owed = [name for name in BENCHMARKS if not (results_folder() / f"{name}.done").exists()]
    names = parser.parse_args().names or owed
    if unknown := [name for name in names if name not in BENCHMARKS]:
        parser.error(f"no benchmark {unknown[0]!r}; choose from {known}")
    if failed := [name for name in names if not _run(name)]:
        sys.exit(f"failed: {', '.join(failed)}")


if __name__ == "__main__":
    main()

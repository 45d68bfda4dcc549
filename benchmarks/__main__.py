"""Run benchmarks one after another, and write each one's JSON to out/benchmarks/.

Each gets a process of its own, so that none pays for another's memory or threads.
"""

import argparse
import subprocess
import sys
import time
from pathlib import Path

ROOT = Path(__file__).parents[1]
OUT = ROOT / "out" / "benchmarks"
DEFAULT = (
    "small_graph",
    "fidelity",
    "ideas",
    "metropolis_alone",
    "general",
    "general_peers",
    "flows",
    "graphs",
    "large_graphs",
    "paper_plaza",
    "logs",
    "field",
    "drives",
    "warehouse",
    "live_latency",
    "live_start",
)
ON_REQUEST = ("live_soak",)
OPTIONS = {"warehouse": ["--plot", "docs/images/warehouse_cost.png"]}


def _run(name: str) -> bool:
    """Whether it succeeded. A failure leaves the last result in place."""
    start, command = time.monotonic(), [sys.executable, "-m", f"benchmarks.{name}"]
    print(f"{name}: running", flush=True)
    result = subprocess.run([*command, *OPTIONS.get(name, [])], cwd=ROOT, stdout=subprocess.PIPE)
    if result.returncode:
        return False
    OUT.mkdir(parents=True, exist_ok=True)
    path = OUT / f"{name}.json"
    path.write_bytes(result.stdout)
    print(f"{name}: wrote {path} after {time.monotonic() - start:.0f} s", flush=True)
    return True


def main() -> None:
    known = ", ".join(DEFAULT + ON_REQUEST)
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"of {known}; default: all but the last")
    names = parser.parse_args().names or DEFAULT
    if unknown := [name for name in names if name not in DEFAULT + ON_REQUEST]:
        parser.error(f"no benchmark {unknown[0]!r}; choose from {known}")
    if failed := [name for name in names if not _run(name)]:
        sys.exit(f"failed: {', '.join(failed)}")


if __name__ == "__main__":
    main()

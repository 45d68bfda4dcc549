"""GTSAM's HybridSmoother and dynesty on the general graphs, scored as `general` scores ours.

python -m benchmarks.general_peers --graphs doors_3 --peers dynesty --calls 300000

HybridSmoother's time is bounded by the choices that it keeps, and dynesty's by its `--calls`.
"""

import argparse
import json
import sys
import time
from collections.abc import Sequence
from typing import Any

import numpy as np

from benchmarks import scoring
from benchmarks.hybrid import hybrid_samples, obstacle
from benchmarks.nested import MAX_CALLS, nested_samples
from benchmarks.scoring import ROWS, Score
from nfisam_ros.io.graphs.graph import read_graph

PEERS = ("HybridSmoother", "dynesty")


def _score(peer: str, graph: str, seed: int, calls: int) -> Score:
    steps = [factors for _, factors in read_graph(scoring.general_path(graph)).steps()]
    factors = [factor for step in steps for factor in step]
    start, notes = time.perf_counter(), {}
    if peer == "dynesty":
        rng = np.random.default_rng(seed)
        samples, notes["converged"] = nested_samples(factors, ROWS, rng, calls)
    elif cause := obstacle(factors):
        return {"cannot_express": cause}
    else:
        samples = hybrid_samples(steps, ROWS, seed)
    seconds = round(time.perf_counter() - start, 2)
    return {**scoring.general_score(graph, samples), "seconds": seconds, **notes}


def measure(
    graphs: Sequence[str] = (), peers: Sequence[str] = PEERS, seed: int = 0, calls: int = MAX_CALLS
) -> dict[str, Any]:
    """Each peer's scores and seconds on each graph, or why it cannot express the graph."""
    report: dict[str, Any] = {peer: {} for peer in peers}
    for peer in peers:
        for graph in graphs or scoring.general_graphs():
            report[peer][graph] = _score(peer, graph, seed, calls)
            print(peer, graph, report[peer][graph], file=sys.stderr, flush=True)
    return report


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--graphs", nargs="+", choices=scoring.general_graphs(), default=())
    parser.add_argument("--peers", nargs="+", choices=PEERS, default=PEERS)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--calls", type=int, default=MAX_CALLS, help="of dynesty's likelihood")
    print(json.dumps(measure(**vars(parser.parse_args())), indent=1))


if __name__ == "__main__":
    main()

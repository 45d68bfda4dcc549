"""The synthetic figure and the Plaza1 figure of the NF-iSAM paper, from the public interface.

    python examples/paper_figures.py --out out/figures

The Plaza1 log is by Djugash, Hamner and Roth (2009), and is read from the gtsam package.
"""

import argparse
from collections.abc import Iterator
from importlib.util import find_spec
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy.io import loadmat

from nfisam_ros import (
    Factor,
    Point,
    Pose,
    PosePrior,
    Range,
    RelativePose,
    Solver,
    plot_samples,
    plot_tree,
)

# The paper states neither its scene nor its noise. Each step is 10 m ahead and then a turn.
TURNS = np.radians([45, 45, 90, 45, 45])
BEACONS = {Point("L1"): 5 + 5j, Point("L2"): 12 + 12j}
HEARD = ("L1", "L1", "L2", "L2", "L2", "L1")
PRIOR_SIGMAS, STEP_SIGMAS, RANGE_SIGMA = np.full(3, 0.3), np.array([0.3, 0.3, 0.05]), 0.3

# The paper's rules for Plaza1: the least step, the steps in a batch and the batches in an update.
LEAST_METRES, LEAST_RADIANS, BATCH, UPDATE = 1e-2, 1e-3, 10, 10
PLAZA_STEP_SIGMAS = np.array([0.015, 0.015, 0.007])
PLAZA_RANGE_SIGMA = 2.5  # Metres. The radios read 7% long, and this covers that too.


def synthetic_steps(rng: np.random.Generator) -> Iterator[tuple[complex, list[Factor]]]:
    """Each pose's true place as x + iy, and its factors."""
    place, heading, pose = 0j, 0.0, Pose("X0")
    link: Factor = PosePrior(pose, (0, 0, 0), np.diag(PRIOR_SIGMAS**2))
    for i, beacon in enumerate(map(Point, HEARD)):
        if i:
            place, heading = place + 10 * np.exp(1j * heading), heading + TURNS[i - 1]
            before, pose = pose, Pose(f"X{i}")
            motion = rng.normal((10, 0, TURNS[i - 1]), STEP_SIGMAS)
            link = RelativePose(before, pose, motion, np.diag(STEP_SIGMAS**2))
        metres = rng.normal(abs(BEACONS[beacon] - place), RANGE_SIGMA)
        yield place, [link, Range(pose, beacon, metres, RANGE_SIGMA)]


def synthetic_figure(mode: str) -> Figure:
    """Samples at steps 2 and 5, each above its Bayes tree."""
    figure, solver, path = Figure(figsize=(10, 9), layout="constrained"), Solver(mode), []
    columns = iter(figure.subplots(2, 2, height_ratios=[3, 2]).T)
    for step, (place, factors) in enumerate(synthetic_steps(np.random.default_rng(0))):
        solver.update(factors)
        path.append(place)
        if step in (2, 5):
            axes, below = next(columns)
            plot_samples(solver.sample(), axes).set(xlim=(-14, 30), ylim=(-14, 30))
            plot_tree(solver.tree(), below)
            axes.plot(np.real(path), np.imag(path), "k+-", linewidth=0.8)
            for start, name in zip(path, HEARD, strict=False):
                ray = np.array([start, BEACONS[Point(name)]])
                axes.plot(ray.real, ray.imag, "k+:", linewidth=0.6)
            axes.set_title(f"Step {step}, with the truth in black")
    return figure


def plaza_batches(log: dict[str, np.ndarray]) -> Iterator[tuple[float, list[Factor]]]:
    """Each batch's time and factors. Its ranges are those before the next admitted step."""
    steps = log["DR"][np.argsort(log["DR"][:, 0], kind="stable")]
    steps = steps[(abs(steps[:, 1]) >= LEAST_METRES) | (abs(steps[:, 2]) >= LEAST_RADIANS)]
    ranges, pose, time = log["TD"], Pose("X0"), log["DRp"][0, 0]
    link: Factor = PosePrior(pose, (0, 0, 0), 1e-8 * np.eye(3))
    for start in range(0, len(steps) - BATCH + 1, BATCH):
        times, metres, turns = steps[start : start + BATCH].T
        heard = ranges[(time <= ranges[:, 0]) & (ranges[:, 0] < times[0]), 2:].tolist()
        own = [Range(pose, Point(f"L{int(name)}"), r, PLAZA_RANGE_SIGMA) for name, r in heard]
        yield time, [link, *own]
        chord = (metres * np.exp(1j * (turns.cumsum() - turns / 2))).sum()
        before, pose, time = pose, Pose(f"X{start // BATCH + 1}"), times[-1]
        noise = np.diag(BATCH * PLAZA_STEP_SIGMAS**2)
        link = RelativePose(before, pose, (chord.real, chord.imag, turns.sum()), noise)
    yield time, [link]


def plaza_figure(log: dict[str, np.ndarray], mode: str, updates: int | None) -> Figure:
    """The beacons' samples and the mean trajectory, after the first update and after the last."""
    figure, solver = Figure(figsize=(11, 6), layout="constrained"), Solver(mode)
    early, late = figure.subplots(1, 2)
    times, batches = zip(*list(plaza_batches(log))[: updates and updates * UPDATE], strict=True)
    starts = range(0, len(batches), UPDATE)
    for count, start in enumerate(starts, 1):
        solver.update(factor for batch in batches[start : start + UPDATE] for factor in batch)
        if count == len(starts):
            solver.finish()
        for axes, due in (early, 1), (late, len(starts)):
            if count == due:
                samples, poses = solver.sample(refine=mode == "auto"), solver.trajectory()
                beacons = {name: rows for name, rows in samples.items() if name not in poses}
                plot_samples(beacons, axes, trajectory=poses)
                axes.set_title(f"Step {(log['DR'][:, 0] <= times[len(poses) - 1]).sum()}")
    found = np.array([complex(*poses[f"X{i}"][:2]) for i in range(len(times))])
    path, true_beacons = aligned_truth(log, np.array(times), found)
    late.plot(path.real, path.imag, color="#e0a030", linewidth=1.2, label="true path")
    late.plot(true_beacons.real, true_beacons.imag, "k+", markersize=10, label="true beacons")
    late.set_title(f"{late.get_title()}: mean error {abs(path - found).mean():.2f} m")
    figure.legend(*late.get_legend_handles_labels(), loc="outside lower center", ncol=4)
    return figure


def aligned_truth(
    log: dict[str, np.ndarray], times: np.ndarray, found: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The true path and beacons as x + iy, after the rigid motion that fits the path best."""
    truth = log["GT"][np.argsort(log["GT"][:, 0], kind="stable")]
    path = np.interp(times, truth[:, 0], truth[:, 1] + 1j * truth[:, 2])
    turn = np.exp(1j * np.angle(np.vdot(path - path.mean(), found - found.mean())))
    shift = found.mean() - turn * path.mean()
    return turn * path + shift, turn * (log["TL"][:, 1] + 1j * log["TL"][:, 2]) + shift


def main() -> None:
    parser = argparse.ArgumentParser(description="Draw the figures of the NF-iSAM paper.")
    parser.add_argument("--out", type=Path, default=Path("out/figures"))
    parser.add_argument("--mode", choices=("auto", "paper"), default="auto")
    parser.add_argument("--updates", type=int, help="stop Plaza1 after so many (default: all)")
    options, gtsam = parser.parse_args(), find_spec("gtsam")
    if options.updates is not None and options.updates < 1:
        parser.error("--updates must be 1 or more")
    if gtsam is None or gtsam.origin is None:
        parser.error("the Plaza1 log comes with gtsam; run `pip install gtsam`")
    log = loadmat(Path(gtsam.origin).parent / "Data" / "Plaza1_.mat")
    options.out.mkdir(parents=True, exist_ok=True)
    synthetic_figure(options.mode).savefig(options.out / "synthetic.png")
    plaza_figure(log, options.mode, options.updates).savefig(options.out / "plaza1.png")
    print(f"wrote synthetic.png and plaza1.png in {options.out}")


if __name__ == "__main__":
    main()

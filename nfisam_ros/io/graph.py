"""Factor graphs from .fg files, ready to be fed to the solver pose by pose."""

import heapq
import re
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path

from nfisam_ros.core.factors import Factor, PosePrior, RelativePose
from nfisam_ros.core.geometry import Array
from nfisam_ros.core.variables import Point, Pose, Variable
from nfisam_ros.errors import InputError
from nfisam_ros.io.graph_items import Items, read_items
from nfisam_ros.io.text import fault, quoted

_NUMBER = re.compile(r"(?<!\d)\d{1,18}$")


@dataclass(frozen=True)
class Graph:
    """Poses go in numeric order, except that one waits until a factor ties it to an earlier one."""

    path: str
    poses: tuple[Pose, ...]
    beacons: tuple[Point, ...]
    factors: tuple[Factor, ...]

    def steps(self, until: str | None = None) -> list[tuple[Pose, list[Factor]]]:
        """Each pose with the factors that it completes, up to and including the pose `until`."""
        place: dict[str, int] = {pose: index for index, pose in enumerate(self.poses)}
        if until is not None and until not in place:
            raise InputError(
                f"{self.path}: no pose is named {quoted(until)}; "
                f"give one from {self.poses[0]} to {self.poses[-1]}"
            )
        last = len(self.poses) - 1
        heard = dict.fromkeys(self.beacons, last)
        for factor in self.factors:
            for beacon in factor.variables[1:]:
                if isinstance(beacon, Point):
                    heard[beacon] = min(heard[beacon], place[factor.variables[0]])
        steps: list[tuple[Pose, list[Factor]]] = [(pose, []) for pose in self.poses]
        for factor in self.factors:
            first = factor.variables[0]
            poses = [place[v] for v in factor.variables if isinstance(v, Pose)]
            steps[heard[first] if isinstance(first, Point) else max(poses)][1].append(factor)
        for _, factors in steps:
            factors.sort(key=lambda factor: _rank(factor, place))
        return steps if until is None else steps[: place[until] + 1]


def read_graph(path: str | Path) -> Graph:
    """Read and check a graph. It holds none of the values on the `Variable` lines."""
    items = read_items(path)
    lines = _first_lines(path, items)
    factors = tuple(factor for _, factor in items.factors)
    poses = _in_order(path, {v: line for v, line in lines.items() if isinstance(v, Pose)}, factors)
    beacons = {v for factor in factors for v in factor.variables if isinstance(v, Point)}
    return Graph(str(path), poses, tuple(sorted(beacons)), factors)


def read_graph_truth(path: str | Path) -> dict[str, Array]:
    """The values on the `Variable` lines, for scoring only."""
    return read_items(path).truth


def pose_number(name: str) -> int:
    """The number that ends a pose's name."""
    match = _NUMBER.search(name)
    if not match:
        raise InputError(f"the pose {quoted(name)} needs a name that ends in its number, like X7")
    return int(match[0])


def _rank(factor: Factor, place: dict[str, int]) -> tuple[object, ...]:
    """Priors, odometry, loop closures, then ranges, so that the order of lines changes nothing."""
    if isinstance(factor, RelativePose):
        kind = (1, -min(place[pose] for pose in factor.variables))
    else:
        kind = (0 if isinstance(factor, PosePrior) else 2, len(factor.variables))
    return kind, factor.variables, factor.parameters.tolist()


def _first_lines(path: str | Path, items: Items) -> dict[Variable, int]:
    """Where each variable first appears. Where its kind is declared at all, it must be too."""
    seen = dict(items.declared)
    declared_kinds = {type(variable) for _, variable in seen.values()}
    for line, factor in items.factors:
        for variable in factor.variables:
            if variable not in seen and type(variable) in declared_kinds:
                raise fault(path, line, f"{variable} has no Variable line; add one or fix the name")
            first_line, first = seen.setdefault(variable, (line, variable))
            if type(first) is not type(variable):
                cause = f"{variable} is both a pose and a beacon; compare line {first_line}"
                raise fault(path, line, cause)
    return {variable: line for line, variable in seen.values()}


def _in_order(
    path: str | Path, lines: dict[Pose, int], factors: tuple[Factor, ...]
) -> tuple[Pose, ...]:
    numbers = _numbers(path, lines)
    neighbours: dict[Variable, list[Variable]] = defaultdict(list)
    for factor in factors:
        if isinstance(factor, RelativePose):
            first, second = factor.variables
            neighbours[first].append(second)
            neighbours[second].append(first)
    ready = sorted(
        (numbers[f.variables[0]], f.variables[0]) for f in factors if isinstance(f, PosePrior)
    )
    if not ready:
        cause = "no pose has a prior; add a UnarySE2ApproximateGaussianPriorFactor for the first"
        raise fault(path, min(lines.values(), default=1), cause)
    order: dict[Pose, None] = {}
    while ready:
        pose = Pose(heapq.heappop(ready)[1])
        if pose not in order:
            order[pose] = None
            for neighbour in neighbours[pose]:
                heapq.heappush(ready, (numbers[neighbour], neighbour))
    if apart := [pose for pose in lines if pose not in order]:
        pose = min(apart, key=numbers.__getitem__)
        cause = f"{pose} is not connected to a pose with a prior; add odometry or a prior for it"
        raise fault(path, lines[pose], cause)
    return tuple(order)


def _numbers(path: str | Path, lines: dict[Pose, int]) -> dict[Variable, int]:
    owners: dict[int, Variable] = {}
    for pose, line in lines.items():
        try:
            owner = owners.setdefault(pose_number(pose), pose)
        except InputError as error:
            raise fault(path, line, error) from None
        if owner != pose:
            raise fault(path, line, f"{pose} has the same number as {owner}; give each its own")
    return {pose: number for number, pose in owners.items()}

"""Factor graphs from .fg and .pyfg files, ready to be fed to the solver step by step."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from nfisam_ros.core.factors import Factor
from nfisam_ros.core.geometry import Array
from nfisam_ros.core.variables import Pose, Variable
from nfisam_ros.errors import InputError
from nfisam_ros.io.graphs.fg_items import read_fg
from nfisam_ros.io.graphs.order import factors_by_step, poses_by_step, poses_in_order
from nfisam_ros.io.graphs.pyfg_items import read_pyfg
from nfisam_ros.io.graphs.robots import pose_number, robot_of
from nfisam_ros.io.graphs.words import Items
from nfisam_ros.io.text import fault, quoted

SUFFIXES = (".fg", ".pyfg")


@dataclass(frozen=True)
class Graph:
    """Its poses are in the order in which they are fed."""

    path: str
    poses: tuple[Pose, ...]
    times: Mapping[Pose, float]
    factors: tuple[Factor, ...]

    def __repr__(self) -> str:
        return f"<Graph {self.path!r}: {len(self.poses)} poses, {len(self.factors)} factors>"

    def steps(self, until: str | None = None) -> list[tuple[Pose, list[Factor]]]:
        """Each step's last pose and the factors that it completes, up to the step of `until`.

        A step that completes no factor is left out.
        """
        poses = poses_by_step(self.poses, self.times)
        if until is not None and until not in self.times:
            raise InputError(
                f"{self.path}: no pose is named {quoted(until)}; "
                f"give one from {self.poses[0]} to {self.poses[-1]}"
            )
        end = next((count for count, step in enumerate(poses, 1) if until in step), None)
        pairs = zip(poses[:end], factors_by_step(poses, self.factors), strict=False)
        if steps := [(step[-1], factors) for step, factors in pairs if factors]:
            return steps
        raise InputError(f"{self.path}: no factor is complete at {until}; give a later pose")


def read_graph(path: str | Path) -> Graph:
    """Read and check a graph. It holds none of the true values on the variables' lines."""
    items = _read_items(path)
    lines = {v: line for v, line in _first_lines(path, items).items() if isinstance(v, Pose)}
    if not lines:
        raise fault(path, min(items.factors), "the graph has no pose; add a factor on one")
    factors = tuple(items.factors.values())
    times = _times(path, items, lines)
    used = {variable for factor in factors for variable in factor.variables}
    if apart := [pose for pose in lines if pose not in used]:
        cause = f"{apart[0]} is not connected to anything; add a factor on it, or remove it"
        raise fault(path, lines[apart[0]], cause)
    return Graph(str(path), poses_in_order(times, factors), times, factors)


def read_timed_truth(path: str | Path) -> tuple[dict[str, Array], dict[Pose, float]]:
    """For scoring only: the values on the variables' lines, and the poses' times."""
    items = _read_items(path)
    lines = {v: line for line, v in items.declared.values() if isinstance(v, Pose)}
    return items.truth, _times(path, items, lines)


def _read_items(path: str | Path) -> Items:
    return read_pyfg(path) if Path(path).suffix.lower() == ".pyfg" else read_fg(path)


def _first_lines(path: str | Path, items: Items) -> dict[Variable, int]:
    """Where each variable first appears. Where its kind is declared at all, it must be too."""
    seen = dict(items.declared)
    declared_kinds = {type(variable) for _, variable in seen.values()}
    for line, variables in items.named.items():
        for variable in variables:
            if variable not in seen and type(variable) in declared_kinds:
                raise fault(path, line, f"{variable} has no Variable line; add one or fix the name")
            first_line, first = seen.setdefault(variable, (line, variable))
            if type(first) is not type(variable):
                cause = f"{variable} is both a pose and a beacon; compare line {first_line}"
                raise fault(path, line, cause)
    return {variable: line for line, variable in seen.values()}


def _times(path: str | Path, items: Items, lines: Mapping[Pose, int]) -> dict[Pose, float]:
    """Each pose's time in seconds, or its number where the file has no clock that runs."""
    owners: dict[tuple[str, int], Pose] = {}
    for pose, line in lines.items():
        try:
            owner = owners.setdefault((robot_of(pose), pose_number(pose)), pose)
        except InputError as error:
            raise fault(path, line, error) from None
        if owner != pose:
            raise fault(path, line, f"{pose} has the same number as {owner}; give each its own")
    if len(set(items.times.values())) < 2:
        return {pose: float(number) for (_, number), pose in owners.items()}
    return {pose: items.times[pose] for pose in lines}

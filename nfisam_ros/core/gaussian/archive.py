"""Marginalised poses: a thinned trajectory that still follows the beacons it was made among."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from nfisam_ros.core import geometry as se2
from nfisam_ros.core.gaussian.smoother import Smoother
from nfisam_ros.core.geometry import Array, Indices
from nfisam_ros.core.variables import Point, Pose, Variable

MOST_POSES = 10_000  # Beyond this, every other archived pose is dropped.


@dataclass
class _Block:
    """pose = mean + gain @ (separator now - separator then) + root @ noise, for each pose."""

    poses: list[Pose]
    steps: Indices
    means: Array
    gains: Array
    roots: Array
    separator: list[Variable]
    then: Array

    def part(self, variable: Variable) -> slice:
        start = sum(v.dim for v in self.separator[: self.separator.index(variable)])
        return slice(start, start + variable.dim)


class Archive:
    """The conditional of each old pose given the beacons near it and the calibration."""

    def __init__(self) -> None:
        self._blocks: list[_Block] = []
        self._stride = 1

    def add(
        self, smoother: Smoother, poses: dict[Pose, int], separator: Sequence[Variable]
    ) -> None:
        """Take over poses, given with their steps, before the smoother lets go of them."""
        kept = [pose for pose, step in poses.items() if step % self._stride == 0]
        for start in range(0, len(kept), 100):
            part = kept[start : start + 100]
            steps = np.array([poses[pose] for pose in part])
            self._blocks.append(_block(smoother, part, steps, list(separator)))
        while sum(len(block.poses) for block in self._blocks) > MOST_POSES:
            self._stride *= 2
            for s in self._blocks:
                keep = np.flatnonzero(s.steps % self._stride == 0)
                s.poses = [s.poses[i] for i in keep]
                s.steps, s.means = s.steps[keep], s.means[keep]
                s.gains, s.roots = s.gains[keep], s.roots[keep]
            self._blocks = [block for block in self._blocks if block.poses]

    def poses(
        self, value_of: Callable[[Variable], Array], rng: np.random.Generator | None = None
    ) -> dict[Pose, Array]:
        """The poses given the separator's values: means, or with `rng` one sample for each row."""
        found: dict[Pose, Array] = {}
        for s in self._blocks:
            now = (
                np.concatenate([value_of(variable) for variable in s.separator], -1)
                if s.separator
                else s.then
            )
            poses = s.means + np.einsum("pij,...j->...pi", s.gains, now - s.then)
            if rng is not None:
                poses = poses + np.einsum(
                    "pij,...pj->...pi", s.roots, rng.standard_normal(poses.shape)
                )
            poses[..., 2] = se2.wrap(poses[..., 2])
            found.update(zip(s.poses, np.moveaxis(poses, -2, 0), strict=True))
        return found

    def rename(self, old: Variable, new: Variable) -> None:
        """Follow a variable under its new name."""
        for block in self._blocks:
            block.separator = [new if v == old else v for v in block.separator]

    def release(self, variable: Variable, value: Array) -> None:
        """Stop following a variable, at its last value."""
        for s in self._blocks:
            if variable in s.separator:
                part = s.part(variable)
                s.means = s.means + s.gains[..., part] @ (value - s.then[part])
                s.gains, s.then = np.delete(s.gains, part, -1), np.delete(s.then, part)
                s.separator.remove(variable)

    def move(self, motion: Array) -> None:
        """Carry everything into another frame."""
        for s in self._blocks:
            turn = np.eye(s.means.shape[1])
            turn[:2, :2] = se2.rotation(motion[2])
            s.means, s.gains, s.roots = se2.compose(motion, s.means), turn @ s.gains, turn @ s.roots
            for point in (v for v in s.separator if isinstance(v, Point)):
                whole = s.part(point)
                s.then[whole] = point.moved(motion, s.then[whole])
                part = slice(whole.start, whole.start + 2)
                s.gains[..., part] = s.gains[..., part] @ turn[:2, :2].T


def _block(
    smoother: Smoother, poses: list[Pose], steps: Indices, separator: list[Variable]
) -> _Block:
    covariance, dim = smoother.covariance([*poses, *separator]), poses[0].dim
    n = dim * len(poses)
    gains = np.linalg.solve(covariance[n:, n:], covariance[n:, :n]).T
    left = (covariance[:n, :n] - gains @ covariance[n:, :n]).reshape(
        len(poses), dim, len(poses), dim
    )
    values, vectors = np.linalg.eigh(np.einsum("pipj->pij", left))
    return _Block(
        poses,
        steps,
        smoother.state.values(poses).reshape(-1, dim),
        gains.reshape(len(poses), dim, len(covariance) - n),
        vectors * np.sqrt(np.maximum(values, 0))[:, None],
        separator,
        smoother.state.values(separator),
    )

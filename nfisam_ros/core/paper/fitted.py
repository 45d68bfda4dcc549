"""The state of `paper` mode: its fitted tree, and the downward pass."""

from collections.abc import Container, Sequence

import numpy as np

from nfisam_ros.core import geometry as se2
from nfisam_ros.core.factors import Factor
from nfisam_ros.core.geometry import Array
from nfisam_ros.core.paper.archive import Archive, Places
from nfisam_ros.core.paper.clique import CliqueSampler
from nfisam_ros.core.tree import BayesTree, Draw
from nfisam_ros.core.variables import Point, Pose, Variable

PATH_SAMPLES = 300  # Samples for a mean.


class FittedTree:
    """The tree with its factors, those that wait for the next fit, and each pose's latest mean."""

    def __init__(self, seed: int) -> None:
        self.tree: BayesTree[CliqueSampler] = BayesTree()
        self.factors: list[Factor] = []
        self.waiting: list[Factor] = []
        self.means: dict[Pose, Array] = {}
        self.archive = Archive()
        self.fitted = 0  # Factors so far, with those of marginalised poses.
        self._fixed: set[Variable] = set()  # Frontals of cliques whose descendants are dropped.
        self.stale = False  # Whether the means are older than the last fit.
        self.names: dict[Point, Point] = {}  # A forgotten beacon goes on under another variable.
        self._seed, self._forgotten = seed, set[Variable]()

    def rename(self, beacon: Point) -> None:
        """Leave a beacon's variable behind."""
        self.archive.forget(beacon)
        self._forgotten.add(self.names.get(beacon, beacon))
        self.names[beacon] = Point(f"{beacon} (after {len(self._forgotten)} were forgotten)")

    def renamed(self, factor: Factor) -> Factor:
        """The factor on the present variables of its beacons."""
        for old, new in self.names.items():
            factor = factor.renamed(old, new) if old in factor.variables else factor
        return factor

    def shown(self, values: dict[Variable, Array]) -> dict[Variable, Array]:
        """Under the names that the caller knows."""
        return {self.caller_name(v): rows for v, rows in values.items() if v not in self._forgotten}

    def caller_name(self, variable: Variable) -> Variable:
        """The name under which the caller knows a variable."""
        return next((old for old, new in self.names.items() if new == variable), variable)

    @property
    def seed(self) -> list[int]:
        """Of the queries. It changes with each fit."""
        return [self._seed, self.fitted]

    @property
    def is_whole(self) -> bool:
        """Whether `factors` are all that its variables' posterior depends on."""
        return not self.waiting and self.fitted == len(self.factors)

    def has_left(self, variable: Variable) -> bool:
        """Whether it is a pose that has left the window, and so can take no more factors."""
        return variable in self._fixed or variable in self.archive

    def marginalize(self, old: Container[Variable], beacons: Places) -> list[Pose]:
        """Drop the cliques of old poses but the topmost, whose messages stand for the rest.

        The poses that go are returned, and archived among the resolved `beacons`.
        """
        dropped, stack = [], list(self.tree.roots)
        while stack:
            clique = stack.pop()
            if not all(variable in old for variable in clique.frontals):
                stack += clique.children
            elif clique.children:
                dropped += self.tree.cut_below(clique)
                self._fixed.update(clique.frontals)
        gone = {factor for clique in dropped for factor in clique.factors}
        self.factors = [factor for factor in self.factors if factor not in gone]
        poses = [pose for pose in self.means if pose not in self.tree.clique_of]
        self.archive.add({pose: self.means.pop(pose) for pose in poses}, beacons)
        self._fixed.difference_update(poses)
        return poses

    def draw(self, n: int, variables: Sequence[Variable] | None, stream: int = 0) -> Draw:
        """The downward pass, to some variables or all. Waiting poses follow by their odometry."""
        draw = Draw(n, np.random.default_rng([*self.seed, stream]))
        if variables is not None:
            touched = [variable for factor in self.waiting for variable in factor.variables]
            variables = [v for v in [*variables, *touched] if v in self.tree.clique_of]
        self.tree.sample(draw, variables)
        for factor in self.waiting:
            missing = [variable for variable in factor.variables if variable not in draw.values]
            if factor.rigid and len(missing) == 1:
                draw.values[missing[0]] = factor.sample(missing[0], draw.values, n, draw.rng)
        return draw

    def refresh(self, variables: Sequence[Variable] | None) -> None:
        """Draw the means again, from the root down to some variables."""
        values = self.draw(PATH_SAMPLES, variables).values
        self.means.update({v: se2.mean_pose(x) for v, x in values.items() if isinstance(v, Pose)})
        self.stale &= variables is not None

"""Each mode's flow as a density over the variables' own coordinates."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from nfisam_ros.core import geometry as se2
from nfisam_ros.core.auto.clique import FlowClique
from nfisam_ros.core.geometry import Array
from nfisam_ros.core.inspection.values import as_rows, repeated, rows_of
from nfisam_ros.core.paper.clique import CliqueSampler
from nfisam_ros.core.tree import Draw
from nfisam_ros.core.variables import Pose, Variable
from nfisam_ros.errors import InputError

Given = Mapping[str, Any]
Samples = tuple[dict[Variable, Array], Array]  # The values, and the (n, k) latents.
_LATENTS = "the array `latents`"  # In messages.


class ConditionalFlow:
    """q(frontals | separator), of `paper` mode. It has no latents."""

    def __init__(self, sampler: CliqueSampler) -> None:
        self._sampler = sampler

    def sample(self, n: int, given: Given | None, rng: np.random.Generator) -> Samples:
        separator = rows_of(self._sampler.separator, {} if given is None else given, n)
        draw = Draw(n, rng, values=separator)
        self._sampler.sample(draw)
        return draw.values, np.zeros((n, 0))

    def log_density(self, values: Given, latents: object) -> Array:
        if latents is not None:
            as_rows(_LATENTS, latents, 0)
        rows = rows_of([*self._sampler.separator, *self._sampler.frontals], values)
        n = len(rows[self._sampler.frontals[0]])
        return self._sampler.log_density(Draw(n, np.random.default_rng(0), values=rows))


class LatentFlow:
    """q(frontals, latents), of `auto` mode.

    The heading of a connected component whose frontal is a beacon counts as one more latent.
    """

    def __init__(self, clique: FlowClique) -> None:
        self._clique, self._problem = clique, clique.problem
        turning = (
            at.start + 2
            for block, at in clique.problem.columns.items()
            if block.has_heading and not isinstance(block.pivot, Pose)
        )
        self._latents = [*range(clique.problem.latents), *turning]

    def sample(self, n: int, given: Given | None, rng: np.random.Generator) -> Samples:
        if given is not None:
            raise InputError(
                "in auto mode a flow draws its separator too; leave `given` out, or use paper mode"
            )
        states = self._clique.states(n, rng, refine=False)
        joined, places = self._problem.values(states), self._problem.places
        own = [*self._clique.separator, *self._clique.frontals]
        values = {variable: joined[:, places[variable]] for variable in own if variable in places}
        for pose in (variable for variable in values if isinstance(variable, Pose)):
            values[pose][:, 2] = se2.wrap(values[pose][:, 2])
        return values, states[:, self._latents]

    def log_density(self, values: Given, latents: object) -> Array:
        problem, count = self._problem, len(self._latents)
        if latents is None and count:
            raise InputError(f"this flow has {count} latents; pass them, as `sample` returns them")
        hidden = as_rows(_LATENTS, () if latents is None else latents, count)
        rows = repeated({**rows_of(self._clique.frontals, values), _LATENTS: hidden})
        states = np.ones((len(rows[_LATENTS]), problem.size))
        states[:, self._latents] = rows[_LATENTS]
        if not problem.size:
            return np.zeros(len(states))
        for block, at in problem.columns.items():  # Each comes after its reference pose.
            reference = problem.pose(problem.values(states), block.reference)
            own = rows[block.pivot]
            if not isinstance(block.pivot, Pose):
                turn = states[:, at.start + 2] if block.has_heading else 0.0
                own = np.insert(own, 2, reference[:, 2] + turn, axis=1)
            states[:, at] = block.coordinates(own, reference, np.zeros((len(own), 0)))
        with np.errstate(divide="ignore"):
            return self._clique.flow.log_density(states) - problem.log_rooms(states)

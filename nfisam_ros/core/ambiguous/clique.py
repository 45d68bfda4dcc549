"""The clique of ambiguous bodies: a spline flow over their angles, affine in all else."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from nfisam_ros.core import geometry as se2
from nfisam_ros.core.affine.smoother import Smoother
from nfisam_ros.core.ambiguous.body import Body, thin
from nfisam_ros.core.ambiguous.energy import energies
from nfisam_ros.core.ambiguous.moves import Mover
from nfisam_ros.core.ambiguous.staging import stage
from nfisam_ros.core.ambiguous.training import posterior_states, resample
from nfisam_ros.core.factors import AmbiguousRange, Values
from nfisam_ros.core.flow.flow import Flow, Kind
from nfisam_ros.core.geometry import Array
from nfisam_ros.core.variables import Point

_LATENTS = 32
_RANGES = 192  # Shared among the bodies.
_TRAINING_ROWS = 2000
_TRAINING_STEPS = 20  # For each level of effort above the first, which is the closed form alone.
_PROPOSALS = 8  # Draws from the flow for each refined sample.
_SWEEPS = 4


class FlowClique:
    """p(bodies, latents | ranges). The affine cliques follow from the latents."""

    def __init__(
        self,
        smoother: Smoother,
        bodies: Sequence[Body],
        loose: Sequence[AmbiguousRange],
        rng: np.random.Generator,
        *,
        effort: int = 1,
    ) -> None:
        share = _RANGES // max(len(bodies), 2)
        bodies = [replace(b, ranges=thin(smoother, b.ranges, share)).pivoted() for b in bodies]
        self.staged = stage(smoother, bodies, loose, latents=_LATENTS)
        scene = self.staged.scene
        self._headings = [smoother.state[anchor.pose][2] for anchor in self.staged.anchors]
        self._latents = scene.loads.shape[2]
        own = self._latents + 3 * np.arange(len(bodies))
        angles = [*own, *(own[scene.spins > 0] + 2)]
        self._order = np.array([*angles, *(own + 1), *range(self._latents)], int)
        kinds: list[Kind] = ["circular"] * len(angles)
        kinds += ["affine"] * (len(self._order) - len(angles))
        rows = posterior_states(scene, effort * _TRAINING_ROWS, rng, effort)[:, self._order]
        rows[:, : len(angles)] = se2.wrap(rows[:, : len(angles)])
        self._flow = Flow.fit(rows, kinds, rng, steps=_TRAINING_STEPS * (effort - 1))

    def sample(self, n: int, rng: np.random.Generator, *, refine: bool) -> Array:
        """States of the scene. `refine` weights and moves them by the raw ranges."""
        rows = self._flow.sample(n * _PROPOSALS if refine else n, rng)
        states = np.zeros((len(rows), self._latents + 3 * len(self._headings)))
        states[:, self._order] = rows
        if refine:
            log_weights = -energies(self.staged.scene, states, 1.0) - self._flow.log_density(rows)
            # Truncation (Ionides, 2008) keeps a few lucky draws from taking over.
            top = np.logaddexp.reduce(log_weights) - np.log(len(rows)) / 2
            states = states[resample(np.minimum(log_weights, top), n, rng)]
            Mover(self.staged.scene, rng).sweep(states, count=_SWEEPS)
        return states

    def condition(self, noise: Array, states: Array) -> None:
        """Give the affine cliques' (columns, n) noise the latents of these states, in place."""
        columns, basis = self.staged.columns, self.staged.basis
        noise[columns] += basis @ (states[:, : self._latents].T - basis.T @ noise[columns])

    def places(self, states: Array, poses: Values) -> dict[Point, Array]:
        """Each body's (n, 3) pivot and spin, given samples of its anchor's pose."""
        found = {}
        for i, (body, anchor) in enumerate(
            zip(self.staged.bodies, self.staged.anchors, strict=True)
        ):
            bearing, radius, spin = states[:, self._latents + 3 * i :][:, :3].T
            offset = se2.rotate(bearing - self._headings[i], radius[:, None] * np.array([1.0, 0.0]))
            local = se2.as_pose(anchor.antenna + offset, spin - self._headings[i])
            found[next(iter(body.points))] = se2.compose(poses[anchor.pose], local)
        return found

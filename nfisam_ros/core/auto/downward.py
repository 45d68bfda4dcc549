"""The downward pass of the default mode: Algorithm 3 from the root to the leaves."""

from collections.abc import Container, Sequence
from functools import cached_property

import numpy as np

from nfisam_ros.core import geometry as se2
from nfisam_ros.core.auto.clique import Crowned, FlowClique, LatentMessage
from nfisam_ros.core.auto.linearized import LinearizedGraph
from nfisam_ros.core.geometry import Array
from nfisam_ros.core.sampling.weights import effective_share, normalized, resample
from nfisam_ros.core.tree import Draw
from nfisam_ros.core.variables import Point, Pose, Variable

_OUTDATED = 0.05  # A kept clique's message is dropped below this effective share of its particles.
_STRAIGHT = 0.03  # Radians of turn up to which a message moves the poses along straight lines.
_DRAWS = 200  # About the centre. They give a sigma to within 5%.


class DownwardPass:
    """Draws joint samples and moments, from the root to the leaves.

    Flow cliques set the latents, the Gaussian cliques follow, and then the blocks are placed.
    Only the messages of the `senders` are applied, and where those overlap, the last one holds.
    The `seed` is that of the summaries.
    """

    def __init__(
        self,
        linearized: LinearizedGraph,
        cliques: Sequence[FlowClique],
        senders: Container[FlowClique],
        seed: Sequence[int],
    ) -> None:
        self._linearized, self._cliques, self._seed = linearized, cliques, seed
        self._senders = [c for c in cliques if c in senders and not c.is_uninformative]

    def draw(
        self, variables: Sequence[Variable], draw: Draw, *, archived: bool = False
    ) -> dict[Variable, Array]:
        """Joint samples of some Gaussian variables and of all blocks."""
        linearized, state = self._linearized, self._linearized.smoother.state
        ends = [v for c in self._cliques for b in c.problem.blocks for v in (b.pivot, b.reference)]
        chain = linearized.poses if self.turns else ()
        needed = [v for v in [*variables, *ends, *chain] if v and v in state]
        needed = list(
            dict.fromkeys(
                [*needed, *filter(None, (state.linked(v) for v in needed if isinstance(v, Point)))]
            )
        )
        path = [clique.density.frontal for clique in linearized.smoother.tree.top_down(needed)]
        columns = np.unique(
            np.concatenate([np.zeros(0, int), *path, *(m.columns for m in self.messages.values())])
        )
        draw.noise = np.zeros((len(state.origin), draw.n))
        draw.noise[columns] = draw.rng.standard_normal((len(columns), draw.n))
        crown = [Crowned(clique, self.messages.get(clique)) for clique in self._cliques]
        samples = self._pushed(draw, needed, crown)
        old = linearized.archive.poses(samples.__getitem__, draw.rng) if archived else {}
        if tailed := [variable for variable in linearized.tails if variable in samples]:
            noise = draw.rng.standard_normal((draw.n, linearized.tails[tailed[0]].shape[1]))
            samples.update({v: samples[v] + noise @ linearized.tails[v].T for v in tailed})
        frames = self._place(samples, draw.states)
        if old:
            frame = frames.get(
                linearized.component_of[next(reversed(linearized.poses))], np.zeros((draw.n, 3))
            )
            samples.update({pose: se2.compose(frame, x) for pose, x in old.items()})
        return samples

    def summary(
        self, variables: Sequence[Variable], n: int | None = None
    ) -> tuple[dict[object, Array], dict[Variable, Array]]:
        """The cliques' own particles, and joint samples that follow them."""
        rng = np.random.default_rng(self._seed)
        draw = Draw(n or max(len(clique.particles) for clique in self._cliques), rng)
        for clique in self._cliques:
            message = self.messages.get(clique)
            log_weights = message.log_weights if message else np.zeros(len(clique.particles))
            draw.states[clique] = clique.particles[
                rng.permutation(resample(log_weights, draw.n, rng))
            ]
        return draw.states, self.draw(variables, draw)

    def centre(self) -> dict[Variable, Array]:
        """The Gaussian variables at the latents' means, or nothing if no message moves them."""
        if not self.messages:
            return {}
        state = self._linearized.smoother.state
        noise = np.zeros((len(state.origin), 1))
        for clique, message in self.messages.items():
            message.condition(noise, clique.centre(message.log_weights)[None])
        return {v: x[0] for v, x in self._pushed(_given(noise), list(state.columns)).items()}

    def antithetic_draws(self, variables: Sequence[Variable]) -> dict[Variable, Array]:
        """The Gaussian cliques' centre, then pairs about it, which leave little error in a mean."""
        return self._about_centre(variables, signs=(1, -1))

    def moments(self, variables: Sequence[Variable]) -> tuple[Array, Array, Array]:
        """The mean, the covariance, and the share of each variance that the latents make."""
        mean, covariance, shares = self.linear_moments(variables)
        if self.turns and any(variable.in_plane for variable in variables):
            values = self._about_centre(variables, signs=(1,))  # Antithetic pairs add nothing.
            draws = np.hstack([values[variable] for variable in variables])
            headings = np.concatenate(
                [(np.arange(v.dim) == 2) & isinstance(v, Pose) for v in variables]
            )
            draws[:, headings] = mean[headings] + se2.wrap(draws[:, headings] - mean[headings])
            # The mean of a curved cloud lies off it, and would not agree with the `path`.
            mean, apart = draws[0], draws[1:] - draws[0]
            covariance = apart.T @ apart / len(apart)
        return mean, covariance, shares

    def linear_moments(
        self, variables: Sequence[Variable], rows: Array | None = None
    ) -> tuple[Array, Array, Array]:
        """The `moments` to first order, in closed form, or those of `rows @ joined variables`."""
        rows = np.eye(sum(variable.dim for variable in variables)) if rows is None else rows
        smoother, size = self._linearized.smoother, len(rows)
        columns, loads = smoother.loadings(variables, rows)
        mean, shaped = rows @ smoother.state.values(variables), np.zeros((size, size))
        if self.messages:
            whole = np.zeros((size, len(smoother.state.origin)), order="F")  # Columns are picked.
            whole[:, columns] = loads
            loads = whole
        for clique, message in reversed(self.messages.items()):
            weights = normalized(message.log_weights)
            latents = clique.particles[:, : len(message.mean)]
            slopes = loads[:, message.columns] @ message.gains
            loads[:, message.columns] -= slopes @ message.loads
            apart = (latents - weights @ latents) @ slopes.T
            mean += slopes @ (weights @ latents - message.mean)
            shaped += (apart.T * weights) @ apart
        covariance = loads @ loads.T + shaped
        if not self._linearized.tails.keys().isdisjoint(variables):
            further = rows @ self._linearized.tails_of(variables)
            covariance += further @ further.T
        return mean, covariance, shaped.diagonal() / np.maximum(covariance.diagonal(), 1e-300)

    @cached_property
    def messages(self) -> dict[FlowClique, LatentMessage]:
        """What each flow clique says of the Gaussian cliques' latents."""
        found = {c: c.message(self._linearized.smoother) for c in self._senders}
        return {c: m for c, m in found.items() if effective_share(m.log_weights) > _OUTDATED}

    @cached_property
    def turns(self) -> bool:
        """Whether the messages turn the newest pose so far that only the whole chain can follow."""
        if not self.messages or not self._linearized.poses:
            return False
        newest = next(reversed(self._linearized.poses))
        mean, covariance, shares = self.linear_moments([newest])
        turn = mean[2] - self._linearized.smoother.state[newest][2]
        return bool(turn**2 + shares[2] * covariance[2, 2] > _STRAIGHT**2)

    def _about_centre(
        self, variables: Sequence[Variable], signs: Sequence[int]
    ) -> dict[Variable, Array]:
        """The Gaussian cliques' centre, then the same draws about it with each sign."""
        rng, state = np.random.default_rng(self._seed), self._linearized.smoother.state
        drawn = rng.standard_normal((len(state.origin), _DRAWS))
        noise = np.hstack([0 * drawn[:, :1], *(sign * drawn for sign in signs)])
        for clique, message in self.messages.items():
            latents = clique.particles[:, : len(message.mean)]
            mean = normalized(message.log_weights) @ latents
            apart = latents[resample(message.log_weights, _DRAWS, rng)] - mean
            message.condition(noise, mean + np.vstack([0 * mean, *(s * apart for s in signs)]))
        return self._pushed(
            _given(noise), list(dict.fromkeys([*self._linearized.poses, *variables]))
        )

    def _pushed(
        self, draw: Draw, variables: Sequence[Variable], crown: Sequence[Crowned] = ()
    ) -> dict[Variable, Array]:
        """Pass a draw down the tree, and bend the Gaussian cliques' deviations."""
        linearized, state = self._linearized, self._linearized.smoother.state
        linearized.smoother.solve(variables)
        linearized.smoother.tree.sample(draw, variables, crown)
        variables = sorted(variables, key=lambda v: (not isinstance(v, Pose), state.born[v]))
        return state.bend(
            state.origin + state.delta,
            draw.noise,
            variables,
            free_frame=linearized.has_free_frame(),
            loops=linearized.smoother.has_loops(),
        )

    def _place(
        self, samples: dict[Variable, Array], states: dict[object, Array]
    ) -> dict[object, Array]:
        """Place each block and its component about its reference. Returns their frames."""
        linearized, frames = self._linearized, dict[object, Array]()
        isolated, placed = dict[Variable, Array](), dict[Variable, Array]()

        def oriented(variable: Variable | None, n: int) -> Array:
            if variable is None or variable in isolated:
                return np.zeros((n, 3)) if variable is None else isolated[variable]
            pose = (
                variable
                if isinstance(variable, Pose)
                else linearized.smoother.state.linked(variable)
            )
            own = se2.as_pose(samples[variable][:, :2], samples[pose][:, 2] if pose else 0.0)
            own = se2.with_z(own, samples[variable][:, -1]) if variable.spatial else own
            frame = frames.get(linearized.component_of[variable])
            return own if frame is None else se2.compose(frame, own)

        for clique in self._cliques:
            own = states[clique]
            for block, at in clique.problem.columns.items():
                reference = oriented(block.reference, len(own))
                component = linearized.component_of[block.pivot]
                pose = block.pose(own[:, at], reference)
                if component.isolated:
                    isolated[block.pivot] = pose
                    placed[block.pivot] = block.value(own[:, at], reference)
                else:
                    frames[component] = se2.compose(
                        pose, se2.inverse(oriented(block.pivot, len(own)))
                    )
        for variable, draws in samples.items():
            if (frame := frames.get(linearized.component_of.get(variable))) is not None:
                samples[variable] = variable.moved(frame, draws)
        samples.update(placed)
        return frames


def _given(noise: Array) -> Draw:
    """A draw whose noise is given."""
    return Draw(noise.shape[1], np.random.default_rng(0), noise)

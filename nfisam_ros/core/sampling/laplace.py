"""Laplace's approximation at one mode of a problem, and tests of how well it describes it."""

from dataclasses import replace
from functools import cache, cached_property

import numpy as np
from scipy.linalg import block_diag, null_space, solve_triangular

from nfisam_ros.core import geometry as se2
from nfisam_ros.core.factors import Factor
from nfisam_ros.core.geometry import Array
from nfisam_ros.core.sampling.blocks import Block
from nfisam_ros.core.sampling.paths import circling, heard_from, path_at, roundness
from nfisam_ros.core.sampling.problem import Problem
from nfisam_ros.core.sampling.search import optimize
from nfisam_ros.core.sampling.terms import CUSTOM
from nfisam_ros.core.sampling.weights import effective_share
from nfisam_ros.core.variables import AntennaCalibration, Point

SAME_MODE = 25.0  # Squared distance from the mode, in sigmas.
OTHER_VIEW = 0.35  # By this share of its range a beacon is elsewhere, however wide its sigmas.
_GAUSSIAN = 0.8  # Least effective share of samples when weighting the Gaussian to the truth.
_SHORT = 24  # Factors up to which the path's own bend counts against a Gaussian too.
_WIDEST_TURN = 0.2  # Radians, one sigma.
_MODERATE = 0.35  # One sigma of a place, over its range.
_LAPS = 2.0  # Of a circle, which show all that it can.
_WIDEST_SWING = 0.25  # Radians, one sigma, by which an antenna's place may turn the whole map.
_STRAIGHT = 0.15  # The roundness of an arc of one radian.
_ROUND = 0.5  # The roundness of a little more than a half circle.
_SAGITTA = 0.3  # Sigmas by which an arc of one sigma may leave its tangent.
_INLIER = 3.0  # Sigmas, which hold all but 0.3% of Gaussian errors.
_MEDIAN_SQUARE = 0.455  # Of a standard normal.
_DRAWS = 256  # They give an effective share to within a few percent.
_STEP = 1e-4  # Of finite differences.


class LaplaceMode:
    """The mode that Gauss-Newton reaches from `start`, and the Gaussian there."""

    def __init__(
        self, problem: Problem, start: Array, added_variances: Array | None = None
    ) -> None:
        top = optimize(problem, start[None], added_variances=added_variances)
        self.problem, self.state, self._root = problem, top.means[0], top.roots[0]
        self.energy = float(top.costs[0])
        # Distances are in the blocks' coordinates if there are any.
        self.own = slice(problem.latents if problem.blocks else 0, None)

    def unbounded(self) -> "LaplaceMode":
        """The same one as the Gaussian cliques would hold it: with no bound on a height."""
        if not self.problem.sines.size:
            return self
        state, blocks, origin = self.state.copy(), list[Block](), np.zeros(3)
        for block, at in self.problem.columns.items():
            blocks.append(replace(block, free_height=False))
            pose, extras = block.pose(state[at], origin), block.extras(state[at])
            state[at] = blocks[-1].coordinates(pose, origin, extras)
        return LaplaceMode(self.problem.with_blocks(blocks), state)

    @cached_property
    def raw_errors(self) -> dict[Factor, Array]:
        """Each factor's whitened errors."""
        return self._by_part(self._errors)

    @cached_property
    def errors(self) -> dict[Factor, Array]:
        """The same, in sigmas of their noise and of what the latents leave out."""
        return self._by_part(self._errors * self.problem.terms.heat().scales)

    @property
    def inliers(self) -> float:
        """The share of the errors that it explains."""
        return inlier_share(self._sigmas)

    def inliers_of(self, block: Block) -> float:
        """The same, among the errors of one block's factors."""
        own = [errors for f, errors in self.errors.items() if block.pivot in f.variables]
        return inlier_share(np.concatenate(own))

    @property
    def noise(self) -> float:
        """By what factor the errors exceed their noise."""
        return noise_of_errors(self._sigmas)

    @property
    def temperature(self) -> float:
        """See `temperature_of`."""
        return temperature_of(self._sigmas)

    @property
    def strain(self) -> tuple[float, float]:
        """|latents|², and its degrees of freedom: k - trace(the k latents' covariance).

        Both leave out the directions of the factors' own calibrations.
        """
        k, free = self.problem.latents, self._uncalibrated
        spread = np.trace(free.T @ self._covariance[:k, :k] @ free)
        return float(((self.state[:k] @ free) ** 2).sum()), float(free.shape[1] - spread)

    @property
    def total_strain(self) -> tuple[float, float]:
        """The same, with the calibrations."""
        k = self.problem.latents
        return float(self.state[:k] @ self.state[:k]), float(k - self._covariance[:k, :k].trace())

    def excludes(self, coordinates: Array) -> np.ndarray:
        """Whether each of the block's (n, size) coordinates lies outside it."""
        return self.squares(coordinates) > SAME_MODE

    def squares(self, coordinates: Array) -> Array:
        """Their squared distances from it, in sigmas."""
        apart = np.zeros((len(coordinates), self.problem.size))
        apart[:, self.own] = coordinates - self.state[self.own]
        apart[:, self.problem.angles] = se2.wrap(apart[:, self.problem.angles])
        return np.asarray(((apart @ self._root[:, self.own]) ** 2).sum(1))

    def place_squares(self, block: Block, states: Array) -> Array:
        """An isolated beacon's squared Mahalanobis distance in each state, by its marginal."""
        at = self.problem.columns[block].start + np.arange(2 + block.has_z)
        apart = states[:, at] - self.state[at]
        apart[:, 0] = se2.wrap(apart[:, 0])
        return np.asarray((apart @ np.linalg.inv(self._covariance[np.ix_(at, at)]) * apart).sum(1))

    def z_sigma(self) -> float:
        """That of an isolated block on a sphere, over its reference."""
        (_, radius, elevation, *_), own = (
            self.state[self.own],
            self.problem.latents + np.arange(1, 3),
        )
        slopes = np.array([np.sin(elevation), radius * np.cos(elevation)])
        return float(slopes @ self._covariance[np.ix_(own, own)] @ slopes) ** 0.5

    def is_short(self, block: Block) -> bool:
        """Whether a block with polar coordinates lies on a short, straight piece of its ring.

        On a circle the antenna's place and the delay swing all beacons together, for good. So
        after a round path the calibration's part only has to be moderate. Lap after lap it seems
        to shrink, but only the odometry's noise makes it so.
        """
        if not self._is_heading_observable:
            return False
        at = self.problem.columns[block].start
        own = np.eye(self.problem.size)[[at, *[at + 2 + block.has_heading] * block.has_z, at + 1]]
        if (
            block.isolated
        ):  # One heading may be far less sure than the lie of the path, or of the map.
            frames = [own[0] + twist for twist in self._twists(block)]
            own[0] = min(own[0], *frames, key=lambda row: row @ self._covariance @ row)
        if block.has_z:
            own[0] *= np.cos(self.state[at + 2 + block.has_heading])
        covariance, angles = own @ self._covariance @ own.T, own[:-1]
        bearing, along = np.linalg.eigvalsh(covariance[:-1, :-1])[-1], covariance[-1, -1]
        swing, radius, widest = bearing, self.state[at + 1], _WIDEST_TURN
        if roundness(self._path) > _ROUND and (
            block.has_heading or (block.isolated and circling(self._path)[1] <= _LAPS)
        ):
            swing = np.linalg.eigvalsh(angles @ self._calibrated @ angles.T)[-1]
            widest = _MODERATE if block.has_heading else widest
        straight = radius * swing / 2 < _SAGITTA * np.linalg.inv(covariance)[-1, -1] ** -0.5
        # An unknown height leaves the radius as uncertain as the bearing.
        moderate = max(bearing, along / radius**2 * bool(block.free)) < widest**2
        return bool(
            (block.has_heading or straight) and moderate and swing < (_WIDEST_TURN / 2) ** 2
        )

    def swings(self) -> bool:
        """Whether the path keeps to a circle that is small beside the antenna position's sigma.

        That swings all beacons about the centre. Only the odometry's noise seems to tell how far.
        """
        places = self.problem.places
        along = [at[0] for v, at in places.items() if isinstance(v, AntennaCalibration)]
        if not along or roundness(self._path) < _ROUND:
            return False
        sigma = np.linalg.norm(self._stepped[1:, along] - self._stepped[0, along]) / _STEP
        return bool(sigma > _WIDEST_SWING * circling(self._path)[0])

    def is_heard_along_line(self, block: Block) -> bool:
        """Whether a beacon's own stretch of the path is straight, here or by the odometry.

        Ranges barely observe its bend, and a turn that only other beacons saw tells no side.
        """
        unbent = self.state * (np.arange(self.problem.size) >= self.problem.latents)
        stretches = heard_from(self.problem, block, np.array([self.state, unbent]))
        return min(map(roundness, stretches)) < _STRAIGHT

    @property
    def is_curved(self) -> bool:
        """Whether the whole path is, here."""
        return roundness(self._path) >= _STRAIGHT

    @cached_property
    def gaussian(self) -> bool:
        """Whether a Gaussian in the reference's frame describes it.

        With many factors only the block is tested, with the trajectory following it.
        """
        if not self._is_heading_observable:
            return False
        problem, state = self.problem, self.state
        noise = _fixed_noise(problem.size).copy()
        if problem.blocks and len(problem.factors) > _SHORT:
            noise[: problem.latents] = 0.0
        steps = solve_triangular(self._root, noise, lower=True, trans="T").T
        states = state + steps
        for block, at in problem.columns.items():
            if block.polar:
                _straighten(block, states[:, at], state[at])
        # The Gaussian cliques will hold each range at its weight, so that is what is compared.
        heat = problem.terms.heat()
        weights = problem.terms.sums(problem.errors(state[None]), heat).weights[0]
        tailed = heat.noises > 0
        frozen = heat._replace(
            scales=np.where(tailed[problem.terms.row_parts], np.sqrt(weights), heat.scales),
            noises=np.minimum(heat.noises, 0),
            counts=np.where(tailed, 1.0, heat.counts),
        )
        costs = problem.energy(states, frozen) + problem.log_rooms(states)
        held = (steps[:, problem.angles] ** 2).sum(1)  # `optimize`'s prior on the angles.
        return effective_share(((noise**2).sum(0) - held) / 2 - costs) > _GAUSSIAN

    @cached_property
    def _covariance(self) -> Array:
        spread = solve_triangular(self._root, np.eye(self.problem.size), lower=True)
        return np.asarray(spread.T @ spread)

    @cached_property
    def _uncalibrated(self) -> Array:
        """A basis of the latents' directions that leave the factors' calibrations as they are."""
        layout = self.problem.layout
        heights = layout.heights[layout.heights >= 0] - 3 * len(layout.parents)
        loads = np.delete(layout.vectors[:, 1:], heights, 0)
        return np.asarray(null_space(loads, 1e-5)) if loads.size else np.eye(self.problem.latents)

    @cached_property
    def _calibrated(self) -> Array:
        """The covariance if those were known, and for a robot the map: no drive narrows them."""
        free, gaussians = self._uncalibrated, self.problem.gaussians
        beacons = [i for variable, i in gaussians.index.items() if isinstance(variable, Point)]
        if beacons and free.size and any(block.has_heading for block in self.problem.blocks):
            loads = gaussians.loads[beacons, :2].reshape(-1, len(free))
            free = free @ null_space(loads @ free, 1e-5)
        free = block_diag(free, np.eye(self.problem.size - self.problem.latents))
        root = free.T @ self._root
        return np.asarray(free @ np.linalg.solve(root @ root.T, free.T))

    @cached_property
    def _path(self) -> Array:
        return path_at(self.problem, self.state)

    @cached_property
    def _stepped(self) -> Array:
        """The values at the mode, and one `_STEP` along each coordinate."""
        size = self.problem.size
        return self.problem.values(self.state + _STEP * np.eye(size + 1, size, -1))

    def _twists(self, block: Block) -> list[Array]:
        """The slopes, by the state, of the reference's heading against the map and the path."""
        paths = self.problem.path(self._stepped)
        headings = self.problem.pose(self._stepped, block.reference)[:, 2]
        turns = se2.align(paths[0], paths[1:])[:, 2] if paths.shape[1] > 1 else 0.0
        return [(headings[1:] - headings[0] - turn) / _STEP for turn in (0.0, turns)]

    @cached_property
    def _errors(self) -> Array:
        return np.asarray(self.problem.errors(self.state[None]).errors[0])

    @cached_property
    def _sigmas(self) -> Array:
        """The size of the errors that are known to be in sigmas."""
        terms = self.problem.terms
        return np.abs(self._errors * terms.heat().scales)[terms.noises[terms.row_parts] != CUSTOM]

    @cached_property
    def _is_heading_observable(self) -> bool:
        """It is not, if all ranges are to one beacon or to several that stand together."""
        headings = [at.start + 2 for block, at in self.problem.columns.items() if block.has_heading]
        return all(
            self._covariance[i, i] < _MODERATE**2 and self._calibrated[i, i] < _WIDEST_TURN**2
            for i in headings
        )

    def _by_part(self, errors: Array) -> dict[Factor, Array]:
        terms = self.problem.terms
        return dict(
            zip(terms.mixture_parts, np.split(errors, terms.table.first_row[1:-1]), strict=True)
        )


def inlier_share(sigmas: Array) -> float:
    """Of some errors, in sigmas of their noise."""
    return float(np.mean(np.abs(sigmas) < _INLIER)) if sigmas.size else 1.0


def temperature_of(sigmas: Array) -> float:
    """The factor by which errors that are larger than their noise weaken the evidence."""
    return float(np.clip(noise_of_errors(sigmas) ** 2, 1, 4))


def noise_of_errors(sigmas: Array) -> float:
    """By what factor some errors exceed their noise, by their median."""
    return float(np.median(sigmas**2) / _MEDIAN_SQUARE) ** 0.5 if len(sigmas) else 1.0


def _straighten(block: Block, states: Array, mode: Array) -> None:
    """Take a polar block's steps from its mode along straight lines, in place."""
    along, across = states[:, 1].copy(), mode[1] * (states[:, 0] - mode[0])
    if block.has_z:
        at = 2 + block.has_heading
        along, up = se2.rotate(
            mode[at], np.column_stack([along, mode[1] * (states[:, at] - mode[at])])
        ).T
        across *= np.cos(mode[at])
    states[:, 0], states[:, 1] = mode[0] + np.arctan2(across, along), np.hypot(along, across)
    if block.has_z:
        states[:, at], states[:, 1] = np.arctan2(up, states[:, 1]), np.hypot(up, states[:, 1])


@cache
def _fixed_noise(size: int) -> Array:
    """The same draws serve every test, so that no seed decides when factors are linearised."""
    return np.random.default_rng(0).standard_normal((size, _DRAWS))

"""The two tests that a body must pass, against its raw ranges, to leave its spline flow."""

from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np
from scipy.linalg import solve_triangular

from nfisam_ros.core import geometry as se2
from nfisam_ros.core.affine.smoother import Smoother
from nfisam_ros.core.ambiguous import ring
from nfisam_ros.core.ambiguous.body import Body, thin
from nfisam_ros.core.ambiguous.energy import energies
from nfisam_ros.core.ambiguous.scene import Scene
from nfisam_ros.core.ambiguous.staging import stage
from nfisam_ros.core.ambiguous.training import effective_share
from nfisam_ros.core.factors import AmbiguousRange, Factor
from nfisam_ros.core.factors.noise import range_noises
from nfisam_ros.core.geometry import Array
from nfisam_ros.core.modes import polar_modes
from nfisam_ros.core.results import Mode

MOST_RANGES = 96  # A search uses at most so many, well spread. Leaving some out is safe.
_LATENTS = 16
_ELSEWHERE = 1e-4
_GAUSSIAN = 0.8  # Least effective share of samples when weighting the Gaussian to the truth.
_SHORT = 24  # Ranges.
_WIDEST_SPIN = 0.2  # Radians, one sigma.
_INLIERS = 0.6
_SAME_MODE = 25.0  # Squared distance from the peak, in sigmas.
_STRAIGHT = 0.35  # Radians of heading uncertainty up to which a stretch is searched as one.
_MEDIAN_SQUARE = 0.455  # Of a standard normal.


@dataclass
class Verdict:
    """What the search of one body's scene says."""

    scene: Scene
    cells: ring.Cells

    @cached_property
    def _peak(self) -> tuple[Array, Array, Array]:
        return ring.peak(self.scene, self.cells.means[self.cells.weights.argmax()])

    @property
    def errors(self) -> Array:
        """The ranges' whitened errors at the highest peak."""
        return self._peak[2]

    @property
    def place(self) -> Array:
        """The pivot and the spin at the highest peak, with the anchor at its estimate."""
        bearing, radius, spin = self._peak[0][-3:]
        anchor = self.scene.sites[self.scene.anchors[0]]
        return se2.as_pose(anchor + se2.rotate(bearing, np.array([radius, 0.0])), spin)

    @property
    def inliers(self) -> float:
        """The share of the ranges that the highest peak explains."""
        return float(np.mean(np.abs(self.errors) < 3))

    @cached_property
    def elsewhere(self) -> float:
        """The mass away from the highest peak.

        Errors that are larger than the stated noise weaken the evidence accordingly.
        """
        state, root, errors = self._peak
        apart = self.cells.means[:, -3:] - state[-3:]
        apart[:, [0, 2]] = se2.wrap(apart[:, [0, 2]])
        far = ((apart @ root[-3:, -3:]) ** 2).sum(1) > _SAME_MODE
        weights = self.cells.weights ** (1 / np.clip(np.median(errors**2) / _MEDIAN_SQUARE, 1, 4))
        return float(weights[far].sum() / weights.sum())

    def excludes(self, point: Array) -> bool:
        """Whether a place of the pivot lies outside the highest peak."""
        state, root, _ = self._peak
        dx, dy = point - self.scene.sites[self.scene.anchors[0]]
        apart = np.array([se2.wrap(np.arctan2(dy, dx) - state[-3]), np.hypot(dx, dy) - state[-2]])
        return bool(((apart @ root[-3:-1, -3:-1]) ** 2).sum() > _SAME_MODE)

    @property
    def gaussian(self) -> float:
        """How well a Gaussian in the anchor's frame describes the peak, from 0 to 1.

        Along a long stretch the trajectory itself is no Gaussian, and more ranges cannot cure
        that. Then only the body is tested, with the trajectory following it.
        """
        state, root, errors = self._peak
        noise = _fixed_noise()[: len(state)].copy()
        if len(errors) > _SHORT:
            noise[:-3] = 0.0
        steps = solve_triangular(root, noise, lower=True, trans="T").T
        states = state + steps
        along, across = states[:, -2].copy(), state[-2] * steps[:, -3]
        states[:, -3], states[:, -2] = (
            state[-3] + np.arctan2(across, along),
            np.hypot(along, across),
        )
        # The affine cliques will hold each range at its weight, so that is what is compared.
        readings = self.scene.readings.copy()
        readings[:, 1] /= np.sqrt(range_noises(errors[:, None], readings[:, 2])[1][:, 0])
        readings[:, 2] = 0.0
        costs = energies(self.scene._replace(readings=readings), states, 1.0) + np.log(
            states[:, -2]
        )
        log_weights = ((noise**2).sum(0) - steps[:, -3] ** 2 - steps[:, -1] ** 2) / 2 - costs
        return effective_share(log_weights)

    @cached_property
    def resolved(self) -> bool:
        """One mode holds all the mass, and a Gaussian describes it."""
        robust = bool(self.scene.readings[0, 2])
        # Ranges are blind to a turn about a lone beacon, or about several that stand together.
        turned = not self.scene.spins[0] or self._peak[1][-1, -1] > 1 / _WIDEST_SPIN
        return (
            turned
            and self.elsewhere < _ELSEWHERE
            and (not robust or self.inliers >= _INLIERS)
            and self.gaussian > _GAUSSIAN
        )


@cache
def _fixed_noise() -> Array:
    """The same draws serve every test, so that no seed decides when a beacon is resolved."""
    return np.random.default_rng(0).standard_normal((_LATENTS + 3, 256))


@dataclass
class Finding(Verdict):
    """A verdict on a body of the graph."""

    body: Body
    anchor: AmbiguousRange
    heading: float  # Of the anchor's pose, when the scene was built.

    @property
    def expected(self) -> dict[Factor, Array]:
        """The errors of the ranges that were searched, at the highest peak."""
        return dict(zip(self.body.ranges, self.errors[:, None], strict=True))

    @cached_property
    def modes(self) -> list[Mode]:
        """Over (x, y, spin) in the frame of the anchor's pose."""
        kept = self.cells.weights > 1e-7
        roots = self.cells.roots[kept, -3:, -3:]
        means = self.cells.means[kept, -3:] - np.array([self.heading, 0, self.heading])
        covariances = np.linalg.inv(roots @ roots.transpose(0, 2, 1))
        modes = polar_modes(self.cells.weights[kept], means, covariances)
        return [m._replace(mean=m.mean + se2.as_pose(self.anchor.antenna, 0.0)) for m in modes]


def examine(smoother: Smoother, body: Body, caution: float) -> Finding:
    """Search a body's ring. After long dead reckoning, only the latest stretch is used."""
    ranges = body.ranges
    while True:
        part = replace(body, ranges=thin(smoother, ranges, MOST_RANGES)).pivoted()
        staged = stage(smoother, [part], latents=_LATENTS, caution=caution)
        if staged.turn_sigma < _STRAIGHT * caution or len(ranges) < 16:
            break
        ranges = ranges[len(ranges) // 3 :]
    anchor = staged.anchors[0]
    heading = float(smoother.state[anchor.pose][2])
    return Finding(staged.scene, ring.search(staged.scene, floor=1e-30), part, anchor, heading)

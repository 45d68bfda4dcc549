"""The sensor model: its terms as variables, with their priors and their estimates by name."""

import math
from collections.abc import Mapping

import numpy as np

from nfisam_ros.core.factors import Factor, PointPrior
from nfisam_ros.core.factors.odometry import ScaleRatio
from nfisam_ros.core.gaussian.state import FIXED
from nfisam_ros.core.policy import Posterior
from nfisam_ros.core.variables import (
    AntennaCalibration,
    AntennaPattern,
    BeaconVariable,
    Calibration,
    ExtraPrior,
    OdometryCalibration,
    Point,
    SpatialBeaconVariable,
    Vector,
)
from nfisam_ros.frontend.calibration.heights import HeightPriors
from nfisam_ros.frontend.maps import known
from nfisam_ros.frontend.maps.joint import SHARED, SHARED_TERMS
from nfisam_ros.frontend.maps.saved import SavedMap, root_of_square, sigma_of_square
from nfisam_ros.frontend.snapshot import Estimate
from nfisam_ros.settings import Settings

CALIBRATION = Calibration("calibration")
WHEELS = OdometryCalibration("odometry calibration")
ANTENNA = AntennaCalibration("antenna calibration")
PATTERN = AntennaPattern("antenna pattern")
TERMS: dict[Vector, tuple[str, ...]] = {
    CALIBRATION: ("range_scale", "range_offset", "heading_drift"),
    WHEELS: ("odometry_scale", "odometry_turn_scale", "heading_drift_per_metre"),
    ANTENNA: ("antenna_x", "antenna_y", "range_delay"),
    PATTERN: ("antenna_pattern_cos", "antenna_pattern_sin"),
}
_INVERSE = "odometry_turn_scale"  # Headings are linear in its inverse, so that is the variable.
_ANY_SCALE = 10.0  # A sigma that says nothing.
_ACROSS = 1 / 3  # Antennas are mostly mounted on the robot's long axis.


class SensorModel:
    """The calibration's variables and the beacons', with their priors and their estimates.

    Without `all_terms`, only those of `CALIBRATION` are estimated. A `saved` floor makes it 3D.
    """

    def __init__(self, settings: Settings, saved: SavedMap, *, all_terms: bool) -> None:
        self.all_terms, self._settings, self._saved = all_terms, settings, dict(saved.beacons)
        self._shared = saved.joint.get(SHARED)
        self._vectors = list(TERMS) if all_terms else [CALIBRATION]
        stated, self._scale_is_saved = _from_settings(settings), "range_scale" in saved.calibration
        self.priors = {
            name: _with_saved(name, stated[name], saved.calibration)
            for vector in self._vectors
            for name in TERMS[vector]
        }
        self.height_priors, self.floor = HeightPriors(settings), saved.floor
        self._beacons: dict[str, Point] = {}
        self.further: list[Vector] = []  # The terms of the further sensors that have been heard.
        self._heights: dict[Point, float | None] = {}  # Above the base, unless wholly unknown.
        self._antenna: tuple[float, float, float] | None = None  # The first one that was heard.
        self._unplaced = False  # Whether a range came from an antenna that nothing places.

    def factors(self) -> list[Factor]:
        """The priors of the terms that all beacons share."""
        priors, ratios = dict(self.priors), list[Factor]()
        value, sigma = priors["range_scale"]
        if self.all_terms and sigma and not self._scale_is_saved:
            wheels = priors["odometry_scale"].value
            priors["range_scale"] = Estimate(value, _ANY_SCALE)
            ratios.append(ScaleRatio(CALIBRATION, WHEELS, value / wheels, sigma / wheels))
        elif self.all_terms and sigma and self._shared and priors["odometry_scale"].sigma:
            # The same wheels tell no more of the map's size for having come back.
            wheels, spread = priors["odometry_scale"]
            priors["odometry_scale"], ratio = Estimate(wheels, _ANY_SCALE), value / wheels
            ratios.append(ScaleRatio(CALIBRATION, WHEELS, ratio, ratio * spread / wheels))
        found: list[Factor] = []
        for vector in self._vectors:
            mean, sigmas = np.array([_as_variable(n, priors[n]) for n in TERMS[vector]]).T
            covariance = np.diag(np.maximum(sigmas, FIXED) ** 2)
            if vector is CALIBRATION and self._shared and self._shared.held.all():
                covariance[:2, :2] = self._shared.covariance
            found.append(PointPrior(vector, mean, covariance))
        return found + ratios

    def beacon(self, name: str) -> Point:
        """A beacon's variable."""
        if name not in self._beacons:
            point, height = known.point(name), None
            if self.floor is not None:
                point = SpatialBeaconVariable(point, self._spatial_prior(name, self.floor))
            else:
                height, prior = self._planar_prior(name)
                point = BeaconVariable(point, prior) if self.all_terms else point
            self._beacons[name], self._heights[point] = point, height
        return self._beacons[name]

    def forget(self, name: str) -> None:
        """Drop what was known of a beacon."""
        self._beacons.pop(name, None)
        self._saved.pop(name, None)

    def note_antenna(self, mount: tuple[float, float, float], *, placed: bool) -> None:
        """A range has come from this antenna."""
        self._antenna, self._unplaced = self._antenna or mount, self._unplaced or not placed

    def height(self, beacon: Point, antenna: float | None = None) -> tuple[float, float]:
        """The stated height of a beacon above an antenna, and the noise that its uncertainty adds.

        An unknown height counts from the first antenna's, so a range from another is less sure.
        """
        height, antenna = self._heights[beacon], self.antenna_height if antenna is None else antenna
        if height is None:
            return 0.0, abs(antenna - self.antenna_height) / 2
        return height - antenna, 0.0

    def shared_terms(self, posterior: Posterior) -> dict[str, Estimate]:
        """The estimates. A fixed term has no uncertainty."""
        mean, covariance = posterior.moments(self._vectors)
        estimates = map(Estimate, mean.tolist(), np.sqrt(covariance.diagonal()).tolist())
        found = {
            name: _as_variable(name, estimate) if prior.sigma else prior
            for (name, prior), estimate in zip(self.priors.items(), estimates, strict=True)
        }
        if self.further:
            mean, covariance = posterior.moments(self.further)
            sigmas = np.sqrt(covariance.diagonal()).tolist()
            found |= zip(map(str, self.further), map(Estimate, mean.tolist(), sigmas), strict=True)
        if self.all_terms and self._antenna and not self._unplaced:
            found["antenna_x"], found["antenna_y"] = (Estimate(x, 0.0) for x in self._antenna[:2])
        return found

    def beacon_terms(self, posterior: Posterior) -> dict[str, dict[str, Estimate]]:
        """Each beacon's own offset and, in the plane, its height above the base frame."""
        found = {}
        for point, (means, sigmas) in posterior.extras().items():
            assert isinstance(point, BeaconVariable)
            sigmas = np.where(point.prior.sigmas, sigmas[:2], 0.0)
            square, offset = map(
                Estimate, np.where(sigmas, means[:2], point.prior.means).tolist(), sigmas.tolist()
            )
            height = {} if point.spatial else {"height": self.height_of(point, square)}
            found[known.beacon_id(point)] = {**height, "range_offset": offset}
        return found

    @property
    def mast_sigma(self) -> float:
        """In space, that of the height of an antenna that nothing places."""
        return self._settings.antenna_offset_sigma * (self._unplaced and self.floor is not None)

    @property
    def antenna_height(self) -> float:
        """The height of the first antenna that was heard."""
        return self._antenna[2] if self._antenna else 0.0

    def height_of(self, point: Point, extra: Estimate) -> Estimate:
        """Above the base frame, from the square that a planar beacon's variable holds."""
        above = self.height(point)[0]
        height, sigma = root_of_square(extra.value + above**2, extra.sigma)
        return Estimate(
            self.antenna_height + math.copysign(height, above or self.height_priors.side), sigma
        )

    def _saved_terms(self, name: str) -> dict[str, Estimate]:
        saved = self._saved.get(name)
        terms = saved.terms if saved else {}
        if saved and not saved.is_placed:  # Its ranges will speak again.
            return {term: estimate for term, estimate in terms.items() if not estimate.sigma}
        return terms

    def _offset(self, name: str) -> Estimate:
        settings = self._settings
        offset = Estimate(0.0, settings.beacon_offset_sigma if settings.range_offset_sigma else 0.0)
        return self._saved_terms(name).get("range_offset", offset) if offset.sigma else offset

    def _planar_prior(self, name: str) -> tuple[float | None, ExtraPrior]:
        height, sigma, (low, high) = self.height_priors.stated(name), 0.0, self.height_priors.band
        band = Estimate((low + high) / 2, (high - low) / 2) if low * high > 0 else None
        if height is None and (rough := self._saved_terms(name).get("height", band)):
            height, sigma = rough.value, sigma_of_square(*rough) * self.all_terms
        elif height is None and self.all_terms:
            sigma = min(self._settings.beacon_height_sigma, max(high, -low)) ** 2
        elif height is None:
            height = 0.0
        offset, saved = self._offset(name), self._saved.get(name)
        excess = saved.square_excess if saved and sigma else 0.0
        return height, ExtraPrior((excess, offset.value), (sigma, offset.sigma), height is None)

    def _spatial_prior(self, name: str, floor: float) -> ExtraPrior:
        stated = self.height_priors.stated(name)
        offset = self._offset(name)
        saved = self._saved.get(name)
        low, high = self.height_priors.band if stated is None else (stated, stated)
        square = sigma = 0.0
        if saved and saved.level is not None:
            _, mean, covariance = saved.modes[0]
            height = float(mean[2] - saved.level)
            square = height**2 + saved.square_excess
            sigma = max(sigma_of_square(height, covariance[2, 2] ** 0.5), FIXED)
        moments = (square, offset.value), (sigma, offset.sigma)
        return ExtraPrior(
            *moments, bool(sigma), (floor + low, floor + high), self.height_priors.side
        )


def _from_settings(settings: Settings) -> dict[str, Estimate]:
    names = [name for names in TERMS.values() for name in names if hasattr(settings, name)]
    found = {n: Estimate(getattr(settings, n), getattr(settings, n + "_sigma")) for n in names}
    if settings.odometry_scale_sigma < 0:
        # Without a survey, the narrower of the two scales sets the size of the map.
        sigma = 0.01 if settings.range_scale_sigma else Settings.range_scale_sigma
        found["odometry_scale"] = Estimate(settings.odometry_scale, sigma)
    found["antenna_x"] = Estimate(0.0, settings.antenna_offset_sigma)
    found["antenna_y"] = Estimate(0.0, settings.antenna_offset_sigma * _ACROSS)
    return found | dict.fromkeys(TERMS[PATTERN], Estimate(0.0, settings.antenna_pattern_sigma))


def _with_saved(name: str, prior: Estimate, saved: Mapping[str, Estimate]) -> Estimate:
    """What a saved map has learnt replaces a setting, unless that is fixed."""
    if not prior.sigma or name not in saved:
        return prior
    return saved[name] if name in SHARED_TERMS else Estimate(saved[name].value, prior.sigma)


def _as_variable(name: str, estimate: Estimate) -> Estimate:
    """From a term to its variable, and back."""
    if name != _INVERSE:
        return estimate
    value = estimate.value or FIXED
    return Estimate(1 / value, estimate.sigma / value**2)

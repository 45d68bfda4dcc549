"""A tag's sensor model: its readings as observations, and the priors that those need."""

import numpy as np

from nfisam_ros.core.factors import Range
from nfisam_ros.core.factors.sensed import Sensed
from nfisam_ros.core.tags.smoother import Observation
from nfisam_ros.core.tags.solver import TagSolver
from nfisam_ros.core.variables import BeaconVariable, Point, Pose, SpatialPose
from nfisam_ros.frontend.calibration.heights import HeightPriors
from nfisam_ros.frontend.calibration.model import CALIBRATION, SensorModel
from nfisam_ros.frontend.intake.measurements import Surroundings, stated_sigmas
from nfisam_ros.frontend.intake.range_checks import own_sigma
from nfisam_ros.frontend.maps import known
from nfisam_ros.frontend.maps.saved import SavedMap
from nfisam_ros.frontend.readings import RANGES, Heard, RangeReading
from nfisam_ros.sensors.base import Term
from nfisam_ros.settings import Settings

_RANGE_SIGMA = 0.15  # Metres, until it has been learnt: a UWB radio's, on the wide side.
# Metres, one sigma, of a height that is not stated. With a robot's wide prior no range would place
# a tag, since each could be all height.
_HEIGHT = 2.0


class TagModel:
    """It makes the `solver`, and tells that of each static before its first observation."""

    def __init__(self, settings: Settings, given: SavedMap) -> None:
        spatial = given.floor is not None or not (given.placed or settings.dimensions == "2d")
        heights = HeightPriors(settings)
        self.given = given = heights.in_space(given, 0.0) if spatial else given
        self.pose = (SpatialPose if spatial else Pose)("tag")
        self.sensors, self._settings = SensorModel(settings, given, all_terms=True), settings
        self.sigmas = stated_sigmas(settings)
        self.sigmas |= {RANGES: settings.range_sigma} if settings.range_sigma else {}
        frame = [known.point(name) for name in settings.survey_frame]
        self.solver = TagSolver(self.pose, settings.seed, settings.window, frame, heights.side)
        self._beacons: dict[str, BeaconVariable] = {}
        self._has_heading = len(settings.antennas) > 1
        self._first_mount: tuple[float, float, float] | None = None
        scale, offset = (self.sensors.priors[term] for term in ("range_scale", "range_offset"))
        sigmas = scale.sigma * bool(given.placed), offset.sigma, 0.0  # Only a map tells a scale.
        self.solver.map.know(
            CALIBRATION, np.array([scale.value, offset.value, 0.0]), np.array(sigmas)
        )
        for name in given.placed:
            self._know(name)

    def observations(self, time: float, reading: Heard) -> list[Observation]:
        """Those of one reading."""
        if isinstance(reading, RangeReading):
            return [self._range(time, reading)]
        sensor, terms, own = reading.sensor, dict[Term, tuple[float, float]](), self.solver.map
        sigma = self.sigmas.get(sensor.name, sensor.sigma)
        scene = Surroundings(
            sensor, self.pose, sigma, reading.mount or (0, 0, 0), self.beacon, terms
        )
        factors, learnt = scene.factors(reading), sensor.name * (sensor.name not in self.sigmas)
        for term, (mean, spread) in terms.items():
            if term not in own.priors:  # A survey cannot tell a scale, and needs no other term.
                own.know(term, np.array([mean]), np.array([spread * bool(own.known)]))
        lengths = {self.beacon(name): x for name, x in sensor.lengths(reading.rows).items()}
        sensed = [Sensed(f, np.zeros(0), self._settings.outlier_share, time) for f in factors]
        return [
            Observation(time, f, learnt, sigma, reading.antenna, f.row_count(), lengths)
            for f in sensed
        ]

    def beacon(self, name: str) -> BeaconVariable:
        """A beacon's variable."""
        if name not in self._beacons:
            beacon, saved = self.sensors.beacon(name), self.given.beacons.get(name)
            assert isinstance(beacon, BeaconVariable)
            if beacon.prior.free_height and not (
                beacon.spatial or (saved and "height" in saved.terms)
            ):
                (_, offset), (square, spread) = beacon.prior[:2]
                square = min(square, _HEIGHT**2)
                prior = beacon.prior._replace(means=(square / 2, offset), sigmas=(square, spread))
                beacon = BeaconVariable(beacon, prior)
            self._beacons[name] = beacon
        return self._beacons[name]

    def adopt(self, given: SavedMap) -> None:
        """Take a newer map's beacons for the priors."""
        for name in self.given.placed.keys() - given.placed.keys():
            self.forget(name)
        self.given, self._beacons, old = given, {}, self.sensors
        self.sensors = SensorModel(self._settings, given, all_terms=True)
        self.sensors.note_antenna(self._first_mount or (0.0, 0.0, old.antenna_height), placed=True)
        for name in given.placed:
            self._know(name)
        own = self.solver.map
        own.posterior = own.posterior.marginal(
            [v for v in own.posterior.variables if not v.in_plane]
        )

    def forget(self, name: str) -> bool:
        """Drop a beacon, and say whether there was one."""
        found = self.solver.forget(Point(known.point(name)))
        self.given = self.given.without([name])
        self._beacons.pop(name, None)
        self.sensors.forget(name)
        return found

    def _know(self, name: str) -> None:
        beacon, saved = self.beacon(name), self.given.beacons[name]
        mean, sigmas = np.zeros(beacon.dim), np.full(beacon.dim, saved.tolerance)
        mean[beacon.axes], mean[2:4], sigmas[2:4] = saved.position, *beacon.prior[:2]
        if saved.level is not None:
            mean[-1], sigmas[-1] = saved.level, 0.0
        elif saved.has_z:
            sigmas[-1] = max(saved.tolerance, saved.modes[0].covariance[2, 2] ** 0.5)
        self.solver.map.know(beacon, mean, sigmas)
        self.solver.map.known.add(beacon)

    def _range(self, time: float, reading: RangeReading) -> Observation:
        """A lone antenna is the tag itself, since nothing tells which way it faces."""
        mount, beacon = reading.mount or (0.0, 0.0, 0.0), self.beacon(reading.beacon)
        self._first_mount = self._first_mount or mount
        self._has_heading |= mount != self._first_mount
        self.sensors.note_antenna(mount, placed=True)
        stated = own_sigma(reading) or self.sigmas.get(RANGES)
        factor = Range(
            self.pose,
            beacon,
            reading.metres,
            stated or _RANGE_SIGMA,
            antenna=mount[:2] if self._has_heading else (0.0, 0.0),
            height=-mount[2] if self.pose.spatial else self.sensors.height(beacon, mount[2])[0],
            outliers=self._settings.outlier_share,
            calibration=CALIBRATION,
        )
        learnt, lengths = RANGES * (not stated), {beacon: reading.metres}
        return Observation(time, factor, learnt, factor.sigma, reading.antenna, 1, lengths)

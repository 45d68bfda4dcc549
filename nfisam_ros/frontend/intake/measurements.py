"""The checks and the counts of the further sensors, for a robot and for a tag."""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from statistics import median

from nfisam_ros.core.factors import Factor, PointPrior
from nfisam_ros.core.variables import Point, Pose
from nfisam_ros.errors import InputError
from nfisam_ros.frontend import entries
from nfisam_ros.frontend.intake.antennas import Antennas
from nfisam_ros.frontend.intake.flood import Roster, Throttle
from nfisam_ros.frontend.intake.range_checks import is_bad_id
from nfisam_ros.frontend.maps.site import Site
from nfisam_ros.frontend.snapshot import Counts
from nfisam_ros.frontend.tally import Cause, Tally, Warnings
from nfisam_ros.sensors.base import Measurement, Place, Row, Sensor, Term
from nfisam_ros.sensors.registry import sensor_named
from nfisam_ros.settings.frontend import FrontEndSettings

_AGREEING, _NEAR = 3, 1000.0  # Fixes, within so many metres, that may choose the map's origin.
_JUDGED, _MISFIT = 24, 6.0  # A sensor is named if the median of so many errors has so many sigmas.


class Measurements:
    """Fixes leave it in the map frame. A map that has a `site` keeps that."""

    def __init__(self, settings: FrontEndSettings, warnings: Warnings, site: Site | None) -> None:
        self._settings, self._warnings, self._antennas = settings, warnings, Antennas(settings)
        self.site = site or Site.stated(settings.datum)
        self._first_fixes: deque[Row] = deque(maxlen=_AGREEING)
        self._errors: dict[str, deque[float]] = {}
        self._mounts = _by_sensor(settings.sensor_mounts, "sensor_mounts", "name x y", "name x y z")
        self._tallies: dict[str, Tally] = {}
        self._throttles: dict[str, Throttle] = {}
        self._roster = Roster(settings.beacon_limit)

    def tally(self, sensor: str) -> Tally:
        """A sensor's counts."""
        if sensor not in self._tallies:
            self._tallies[sensor] = Tally(sensor, self._warnings)
        return self._tallies[sensor]

    def counts(self) -> dict[str, Counts]:
        """Of each sensor that has been heard."""
        return {name: tally.counts(tally.undecided) for name, tally in self._tallies.items()}

    def checked(self, measurement: Measurement) -> Measurement | None:
        """Count it, and give it its mount and its usable rows. None if there are none."""
        sensor, tally = measurement.sensor, self.tally(measurement.sensor.name)
        tally.received += 1
        causes = [sensor.check(row) for row in measurement.rows]
        rows = [row for row, cause in zip(measurement.rows, causes, strict=True) if not cause]
        if not rows:
            tally.drop_as(causes[0], 1)
            return None
        if any(map(is_bad_id, sensor.beacons(rows))):
            tally.drop(Cause.BAD_ID)
            return None
        if sensor.is_in_site_frame:
            if not (site := self.site or self._choose_site(rows[0])):
                tally.drop(Cause.UNCONFIRMED)
                return None
            if (row := site.local(rows[0])) is None:
                tally.drop(Cause.NO_DATUM)
                return None
            rows = [row]
        return measurement._replace(rows=tuple(rows), mount=self._mount(measurement))

    def admits(self, time: float, measurement: Measurement) -> bool:
        """Whether it passes the limits on floods. Give them in time order."""
        sensor = measurement.sensor
        throttle = self._throttles.setdefault(
            sensor.name, Throttle(self._settings.range_rate_limit)
        )
        beacons = measurement.ids
        cause = next(filter(None, [self._roster.check(beacon) for beacon in beacons]), None)
        if not cause and not throttle.allows(time, "".join(beacons[:1])):
            cause = Cause.OVERLOAD
        if cause:
            self.tally(sensor.name).drop(cause)
        return not cause

    def note_error(self, sensor: str, sigmas: float) -> None:
        """Take a measurement's error at the pose. As outliers, a wrong sensor's would go unseen."""
        errors = self._errors.setdefault(sensor, deque(maxlen=_JUDGED))
        errors.append(abs(sigmas))
        if len(errors) == _JUDGED and (usual := median(errors)) > _MISFIT:
            errors.clear()
            if self._warnings.due(f"{sensor} misfit"):
                self._warnings.add(
                    f"the latest {sensor} are {usual:.3g} sigmas off the pose, and count for "
                    "little; check their frame, units and sigma"
                )

    def _choose_site(self, fix: Row) -> Site | None:
        """Once several in a row agree, since a receiver's first may be anywhere."""
        self._first_fixes.append(fix)
        site = Site.about(fix)
        places = [(row["x"], row["y"]) for row in map(site.local, self._first_fixes) if row]
        if len(places) == _AGREEING and all(math.dist(at, places[-1]) < _NEAR for at in places):
            self.site = site
            if origin := site.describe():
                self._warnings.add(f"the map frame's origin is at {origin}")
        return self.site

    def _mount(self, measurement: Measurement) -> Place | None:
        """`sensor_mounts`, else TF. What hears beacons may also be one of the ranges' antennas."""
        if own := self._mounts.get(measurement.sensor.name):
            return own[0], own[1], sum(own[2:])
        if measurement.ids and self._antennas.is_placed(measurement):
            return self._antennas.find(measurement)[1]
        return measurement.mount


def stated_sigmas(settings: FrontEndSettings) -> dict[str, float]:
    """The `sensor_sigmas` setting."""
    found = _by_sensor(settings.sensor_sigmas, "sensor_sigmas", "name sigma")
    if any(sigma <= 0 for (sigma,) in found.values()):
        raise InputError("sensor_sigmas needs sigmas above 0; leave a sensor out to learn its own")
    return {name: sigma for name, (sigma,) in found.items()}


def _by_sensor(listed: tuple[str, ...], setting: str, *forms: str) -> dict[str, list[float]]:
    found = (entries.parse(entry, setting, *forms) for entry in listed)
    return {sensor_named(name, setting).name: numbers for name, numbers in found}


@dataclass
class Surroundings:
    """A `Scene`. `terms` collects the priors of those that its factors use."""

    sensor: Sensor
    pose: Pose
    sigma: float
    mount: Place | None
    find_beacon: Callable[[str], Point]
    terms: dict[Term, tuple[float, float]]

    def beacon(self, name: str) -> Point:
        return self.find_beacon(name)

    def term(self, name: str) -> Term:
        if name not in self.sensor.terms:
            raise InputError(f"the sensor {self.sensor.name} has no term {name!r}; add it to terms")
        self.terms[Term(name)] = self.sensor.terms[name]
        return Term(name)

    def priors(self) -> list[Factor]:
        """Those of the `terms`."""
        return [PointPrior(t, [mean], [[max(s, 1e-6) ** 2]]) for t, (mean, s) in self.terms.items()]

    def factors(self, measurement: Measurement) -> list[Factor]:
        """Those that the sensor makes of it."""
        factors = self.sensor.factors(measurement.rows, self)
        for factor in factors:
            if factor.variables[0] != self.pose or type(factor).energy is not Factor.energy:
                raise InputError(
                    f"a factor of the sensor {self.sensor.name} must start with scene.pose, and "
                    "have no energy of its own"
                )
        return factors

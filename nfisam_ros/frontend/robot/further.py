"""A robot's further sensors: their measurements as factors, and their noise as it is learnt."""

import math
from collections import deque
from collections.abc import Mapping

import numpy as np

from nfisam_ros.core.factors import Factor
from nfisam_ros.core.factors.sensed import Sensed
from nfisam_ros.core.results import Innovation
from nfisam_ros.core.sampling.laplace import noise_of_errors
from nfisam_ros.frontend.batch import AttachedMeasurement
from nfisam_ros.frontend.calibration.gaps import Gaps
from nfisam_ros.frontend.calibration.model import WHEELS
from nfisam_ros.frontend.intake.measurements import Surroundings, stated_sigmas
from nfisam_ros.frontend.live.trust import Check
from nfisam_ros.frontend.robot.segment import Segment
from nfisam_ros.frontend.tally import Cause
from nfisam_ros.sensors.base import Sensor, Term
from nfisam_ros.settings import Settings

_MEMORY, _FEWEST = 1000, 30  # Innovations from which a sensor's noise is learnt.
_FINEST = 0.02  # The share of a sensor's first sigma below which none is learnt.


class Further:
    """Call `factors`, update the solver, and then call `note`."""

    def __init__(self, settings: Settings) -> None:
        self._settings, self._stated = settings, stated_sigmas(settings)
        self.sigmas: dict[str, float] = {}
        self._errors: dict[str, deque[float]] = {}  # In the sensors' own units.
        self._gaps = Gaps()
        self._made: dict[Factor, tuple[AttachedMeasurement, float]] = {}

    def sigma(self, sensor: Sensor) -> float:
        """As it is stated or has been learnt."""
        return self.sigmas.get(sensor.name) or self._stated.get(sensor.name, sensor.sigma)

    def refusal(self, segment: Segment, attached: AttachedMeasurement) -> Cause | None:
        """Why a measurement cannot be used now, if it cannot."""
        sensor, names = attached.measurement.sensor, attached.measurement.ids
        if self._settings.localize_only and not all(name in segment.saved.placed for name in names):
            return Cause.NOT_IN_MAP
        if not (sensor.places_beacons or all(map(segment.is_resolved, names))):
            return Cause.NOT_PLACED
        return None

    def factors(self, segment: Segment, attached: AttachedMeasurement) -> list[Factor]:
        """Those of a measurement, after the priors of any terms that are new."""
        number, stamp, measurement, offset = attached
        sensor = measurement.sensor
        pose = segment.pose_of(number)
        terms = dict[Term, tuple[float, float]]()
        sigma = self.sigmas[sensor.name] = self.sigma(sensor)
        scene = Surroundings(sensor, pose, sigma, measurement.mount, segment.sensors.beacon, terms)
        names, made = measurement.ids, scene.factors(measurement)
        gap = self._gaps.note(measurement.link, stamp)
        share, outliers = 1 / (1 + sensor.persistence / gap), self._settings.outlier_share
        factors = [
            Sensed(factor, offset[: pose.dim], outliers, stamp, share, WHEELS) for factor in made
        ]
        for name in names if made else ():
            segment.hear(name, number, made[0].length)
        self._made |= dict.fromkeys(factors, (attached, sigma))
        priors = [p for p in scene.priors() if p.variables[0] not in segment.sensors.further]
        segment.sensors.further += [Term(prior.variables[0]) for prior in priors]
        return [*priors, *factors]

    def note(self, segment: Segment, innovations: Mapping[Factor, Innovation]) -> list[Check]:
        """Learn from what the map predicted of the latest factors. Returns that, for the trust.

        Those that are not linearised yet are held against the estimate.
        """
        made, self._made, checks = self._made, {}, []
        errors = segment.errors([f for f in made if f not in innovations and segment.is_placed()])
        for factor, (attached, sigma) in made.items():
            if factor in innovations or factor in errors:
                error, variance = innovations.get(factor) or (errors[factor], 0.0)
                name = " ".join([attached.measurement.kind, *attached.measurement.ids[:1]])
                sigmas = error / (1 + variance) ** 0.5
                checks.append(Check(attached.stamp, name, -error * sigma, -sigmas))
        checks.sort()
        for factor, (attached, sigma) in made.items():
            if factor in innovations and innovations[factor].variance < 1:
                error, variance = innovations[factor]
                self._learn(attached, error * sigma / (1 + variance) ** 0.5)
        return checks

    def _learn(self, attached: AttachedMeasurement, error: float) -> None:
        sensor, rows = attached.measurement.sensor, attached.measurement.rows
        if sensor.name in self._stated or rows[0].get("sigma", math.nan) > 0:
            return
        errors = self._errors.setdefault(sensor.name, deque(maxlen=_MEMORY))
        errors.append(error)
        if len(errors) >= _FEWEST and (len(errors) < _MEMORY or attached.keyframe % _FEWEST == 0):
            learnt = noise_of_errors(np.array(errors))
            self.sigmas[sensor.name] = max(learnt, _FINEST * sensor.sigma)

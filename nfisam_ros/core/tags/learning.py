"""A track's noise, from a solution's errors."""

from collections.abc import Hashable, Sequence

import numpy as np

from nfisam_ros.core.geometry import Array
from nfisam_ros.core.sampling.laplace import noise_of_errors
from nfisam_ros.core.tags.smoother import Kind, Noise, Observation, Solution

_GROUPS = (0, 1), (2,), (3,)  # Coordinates that accelerate alike.
_LEAST, _MOST = 0.02, 20.0  # Of the acceleration: a tag that has stood may start at any time.
_FEWEST = 30  # Errors from which a sensor's noise is learnt.
_LEAST_SHARE = 0.1
_ALIKE = 15.0  # Seconds in which a walker gets to where errors are other ones.
_INLYING = 3.5  # Sigmas.


def learnt(solution: Solution) -> Noise:
    """One step towards the noise with the highest evidence."""
    problem, noise = solution.problem, solution.problem.noise
    gains = solution.acceleration_gains([own for own in _GROUPS if own[-1] < problem.dim])
    sigmas, shares = dict(noise.sigmas), dict(noise.shares)
    found = zip(problem.kinds, solution.rows, solution.leverages(), strict=True)
    for kind, rows, leverages in sorted(found, key=lambda each: len(each[1].errors)):
        sensor = kind.observations[0].sensor
        if sensor and len(rows.errors) >= _FEWEST:  # The sensor's largest kind has the last word.
            sigma = kind.scale[0, 0] * kind.observations[0].sigma
            left = max(1 - float(leverages.mean()), 0.25)
            sigmas[sensor] = max(float(sigma * noise_of_errors(rows.errors) / left**0.5), 1e-3)
            shares[sensor] = _share(kind, rows.errors)
    return Noise(np.clip(noise.acceleration * gains, _LEAST, _MOST), sigmas, shares)


def weight_on_statics(observations: Sequence[Observation], noise: Noise) -> float:
    """The power that observations have on the beacons and the calibration, beyond their shares.

    Errors that depend on the place, as from walls and antennas, leave no residual in a tag's path.
    So each link counts as one measurement in `_ALIKE` seconds.
    """
    moments = {(o.factor.variables, o.link, o.stamp // _ALIKE) for o in observations}
    return min(len(moments) / sum(noise.shares.get(o.sensor, 1.0) for o in observations), 1.0)


def _share(kind: Kind, errors: Array) -> float:
    """What each of its observations counts for, if the errors of a link are autoregressive."""
    links: dict[Hashable, list[Array]] = {}
    for each, own in zip(kind.observations, errors.reshape(len(kind.statics), -1), strict=True):
        if np.abs(own).max() < _INLYING:
            links.setdefault((each.factor.variables, each.link), []).append(own)
    series = [np.array(own) for own in links.values()]
    lagged, squares = (sum((x[k:] * x[: len(x) - k]).sum() for x in series) for k in (1, 0))
    correlation = max(lagged / max(squares, 1e-9), 0.0)
    return float(max((1 - correlation) / (1 + correlation), _LEAST_SHARE))

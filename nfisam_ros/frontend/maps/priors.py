"""A saved map as the factors that a segment starts with."""

import numpy as np

from nfisam_ros.core.factors import Factor, PointPrior
from nfisam_ros.core.factors.levels import Level
from nfisam_ros.core.factors.saved import MapConditional, MarginalPrior
from nfisam_ros.core.geometry import Array
from nfisam_ros.core.variables import BeaconVariable, Variable
from nfisam_ros.frontend.calibration.model import CALIBRATION, SensorModel
from nfisam_ros.frontend.maps.joint import SHARED, Joint
from nfisam_ros.frontend.maps.saved import EXACT, OFFSET, VERTICAL, SavedMap


def beacon_priors(saved: SavedMap, sensors: SensorModel) -> list[Factor]:
    """Those of the placed beacons. Without `all_terms`, each is taken alone."""
    joint = saved.joint if sensors.all_terms else {}
    nodes = {node: _node(saved, sensors, node) for node in joint}
    found = [_conditional(saved, joint, nodes, name) for name in joint if name != SHARED]
    for name, place in saved.placed.items():
        beacon = saved.beacons[name]
        point = sensors.beacon(name)
        dim = 2 + saved.beacons[name].has_z
        variances = np.full(dim, max(beacon.tolerance, EXACT) ** 2)
        variances[2:] = np.maximum(variances[2:], beacon.modes[0].covariance.diagonal()[2:dim])
        kind = MarginalPrior if name in joint else PointPrior
        found.append(kind(point, place[:dim], np.diag(variances)))
        if beacon.level is not None:
            found.append(Level(point, beacon.level))
        elif beacon.has_z and name in joint and not joint[name].held[VERTICAL]:
            found.append(Level(point, place[2]))
    return found


def _node(saved: SavedMap, sensors: SensorModel, node: str) -> tuple[Variable, Array, Array]:
    """Its variable with no prior on what the joint holds, its mean, and its coordinates' rows."""
    mean = saved.coordinates(node)
    if node == SHARED:
        return CALIBRATION, np.append(mean, 0.0), np.eye(2, 3)
    radio, has_z, held = sensors.beacon(node), saved.beacons[node].has_z, saved.joint[node].held
    assert isinstance(radio, BeaconVariable)
    rows = np.eye(radio.dim)[[0, 1, -1 if has_z else 2, 3]]
    if not has_z:
        mean[VERTICAL] = radio.prior.means[0]
    flat = held[VERTICAL] and not has_z, held[OFFSET]
    sigmas = tuple(np.where(flat, np.inf, radio.prior.sigmas).tolist())
    return type(radio)(radio, radio.prior._replace(sigmas=sigmas)), mean @ rows, rows


def _conditional(
    saved: SavedMap, joint: Joint, nodes: dict[str, tuple[Variable, Array, Array]], name: str
) -> Factor:
    (given, gain, covariance), held = joint[name], joint[name].held
    variables, means, rows = zip(*(nodes[node] for node in (name, *given)), strict=True)
    whiten = np.linalg.inv(np.linalg.cholesky(covariance + np.diag(~held))) * held
    parts = np.split(np.hstack([whiten, -whiten @ gain]), np.cumsum([len(r) for r in rows])[:-1], 1)
    root = np.hstack([part @ own for part, own in zip(parts, rows, strict=True)])
    beacon = saved.beacons[name]
    place = beacon.position if beacon.level is None else np.append(means[0][:2], beacon.level)
    return MapConditional(variables, place, np.concatenate(means), root)

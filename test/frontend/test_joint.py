"""A map's sparse joint, against dense Gaussians in closed form."""

import numpy as np
import pytest

from nfisam_ros.core import geometry as se2
from nfisam_ros.core.factors.saved import MapConditional
from nfisam_ros.core.results import Mode
from nfisam_ros.core.variables import BeaconVariable, Calibration
from nfisam_ros.errors import InputError
from nfisam_ros.frontend.maps import alignment
from nfisam_ros.frontend.maps import joint as net
from nfisam_ros.frontend.maps.saved import SavedBeacon, SavedMap


def site(count, seed=0):
    """Places, and loadings with a common scale, a smooth warp, and each beacon's own noise."""
    rng = np.random.default_rng(seed)
    points = rng.uniform(-5, 5, (count, 2)) * count**0.5
    apart = np.linalg.norm(points[:, None] - points, axis=2)
    warp = np.linalg.cholesky(0.05**2 * np.exp(-apart / 40))
    rows = np.hstack([np.kron(warp, np.eye(4)), 0.02 * np.eye(4 * count), np.zeros((4 * count, 2))])
    rows[:, -2] = -0.01 * np.pad(points, [(0, 0), (0, 2)]).ravel()
    shared = np.pad(np.diag([0.01, 0.05]), [(0, 0), (8 * count, 0)])
    names = [f"b{i}" for i in range(count)]
    return dict(zip(names, points, strict=True)), {"": shared} | dict(
        zip(names, np.split(rows, count), strict=True)
    )


def dense(rows, nodes):
    joined = np.vstack([rows[node] for node in nodes])
    return joined @ joined.T


def as_map(places, rows):
    beacons = {n: SavedBeacon(True, (Mode(1.0, at, np.eye(2)),), 1.0) for n, at in places.items()}
    saved = SavedMap(beacons, {})
    means = {node: saved.coordinates(node) for node in ["", *places]}
    return saved.with_moments(means, net.fit_loadings(places, rows, {}))


def test_a_small_map_is_exact():
    places, rows = site(9)
    found = net.loadings(net.fit_loadings(places, rows, {}))
    np.testing.assert_allclose(dense(found, rows), dense(rows, rows), atol=1e-10)


def test_a_large_map_keeps_each_distances_sigma_and_is_saved_again_unchanged():
    places, rows = site(150)
    joint = net.fit_loadings(places, rows, {})
    found = net.loadings(joint)
    assert max(len(each.given) for each in joint.values()) == 9
    for a, b in np.random.default_rng(0).permuted([list(places)] * 20, axis=1).reshape(-1, 2):
        ours, true = (np.linalg.norm((each[a] - each[b])[:2]) for each in (found, rows))
        assert ours == pytest.approx(true, rel=0.1)
    again = net.loadings(net.fit_loadings(places, found, joint))
    np.testing.assert_allclose(dense(again, rows), dense(found, rows), atol=1e-8)


@pytest.mark.parametrize("power", [0.0, 0.3, 1.0])
def test_tempering_weighs_a_measurement_by_its_power(power):
    places, rows = site(4)
    nodes, prior = list(rows), dense(rows, rows)
    at, seen = net.columns(nodes), np.eye(len(prior))[[1]]  # The shared offset is read as 0.1.

    def updated(weight):
        covariance = np.linalg.inv(np.linalg.inv(prior) + weight * 400 * seen.T @ seen)
        mean, root = covariance @ seen[0] * weight * 40, np.linalg.cholesky(covariance)
        joint = net.fit_loadings(places, {node: root[at[node]] for node in nodes}, {})
        return {node: mean[at[node]] for node in nodes}, joint

    means, joint = net.tempered(updated(0), updated(1), dict.fromkeys(nodes, power))
    true_means, true = updated(power)
    np.testing.assert_allclose(means[""], true_means[""], atol=1e-9)
    np.testing.assert_allclose(*(dense(net.loadings(j), nodes) for j in (joint, true)), atol=1e-9)


def test_a_conditional_has_the_slopes_of_its_errors():
    rng, variables = (
        np.random.default_rng(0),
        (BeaconVariable("a"), Calibration("c"), BeaconVariable("b")),
    )
    factor = MapConditional(variables, np.zeros(2), rng.uniform(1, 2, 11), rng.normal(size=(4, 11)))
    rows = factor.rows(factor.anywhere())
    numeric = super(MapConditional, MapConditional).linearize(*rows)[1]
    np.testing.assert_allclose(factor.linearize(*rows)[1], numeric, atol=1e-6)


def test_a_moved_map_has_the_moved_covariance():
    places, rows = site(5)
    turn = np.eye(4)
    turn[:2, :2] = se2.rotation(0.7)
    found = net.loadings(alignment.moved(as_map(places, rows), np.array([3.0, 4.0, 0.7])).joint)
    turned = {node: turn @ own if node else own for node, own in rows.items()}
    np.testing.assert_allclose(dense(found, rows), dense(turned, rows), atol=1e-10)


def test_merging_adds_beacons_and_no_certainty():
    places, rows = site(8)
    whole, motion = as_map(places, rows), np.array([30.0, -7.0, 2.0])
    first, second = whole.without(["b6", "b7"]), alignment.moved(whole.without(["b0"]), motion)
    both = alignment.merged(first, second)
    np.testing.assert_allclose(alignment.between(second, first)[:3], motion)
    for name, beacon in whole.beacons.items():
        np.testing.assert_allclose(both.placed[name], beacon.position, atol=1e-9)
        most = 1.3 if name in ("b6", "b7") else 1 + 1e-6
        assert 0.95 < both.beacons[name].tolerance / beacon.tolerance < most
    with pytest.raises(InputError, match="share 1 resolved"):
        alignment.merged(first, second.without(["b1", "b2", "b3", "b4"]))
    with pytest.raises(InputError, match="most at 'b3'"):
        alignment.merged(first, as_map(places | {"b3": places["b3"] + 1}, rows))

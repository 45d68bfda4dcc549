"""`paper` mode marginalises the poses that leave its window."""

import gc
import weakref

import numpy as np
import pytest
from graph_tools import BEACONS, drive, flat, optimum, path, sigmas_apart
from numpy.testing import assert_allclose

from nfisam_ros import InputError, Point, Pose, Range
from nfisam_ros.core import geometry as se2
from nfisam_ros.core.paper import archive, clique
from nfisam_ros.core.paper.policy import PaperPolicy
from nfisam_ros.core.policy import Effort

A, B = Point("A"), Point("B")


def test_old_cliques_are_freed_and_what_they_knew_stays(monkeypatch):
    monkeypatch.setattr(clique, "TRAINING_STEPS", 0)
    steps, truth = drive(path([0.6] * 12, 3.0), {"A": BEACONS["A"]})
    steps[6:] = [step[:1] for step in steps[6:]]  # Only poses that leave have heard the beacon.
    policy = PaperPolicy(0, window=4)
    for i, step in enumerate(steps):
        policy.update(step)
        if i == 3:
            oldest = weakref.ref(policy.graph.tree.clique_of[Pose("X0")].density)
        assert len(policy.graph.tree.clique_of) <= 4 + 2 + 1  # With a last message and a beacon.
    gc.collect()
    assert oldest() is None and len(policy.graph.factors) <= 6
    means, covariances = optimum(flat(steps), truth)
    posterior = policy.posterior(Effort.FINAL)
    assert list(posterior.path()) == [f"X{i}" for i in range(13)]
    for name in "X2", "X12":
        assert sigmas_apart(posterior.path()[name], means[name], covariances[name]) < 1
    rows = posterior.sample(1000, refine=True)[A]
    assert sigmas_apart(rows.mean(0), means[A], covariances[A]) < 1
    assert_allclose(rows.var(0), covariances[A].diagonal(), rtol=0.4)
    for name in "X0", "X8":
        with pytest.raises(InputError, match=f"{name} has left the window"):
            policy.update([Range(Pose(name), A, 5.0, 0.1)])


def test_archived_poses_follow_their_beacons_and_are_thinned(monkeypatch):
    monkeypatch.setattr(archive, "MOST_POSES", 4)
    then, motion = {A: np.array([0.0, 5.0]), B: np.array([7.0, 1.0])}, np.array([1.0, 2.0, 0.3])
    now = {beacon: se2.transform(motion, place) for beacon, place in then.items()}
    means, kept = {Pose(f"X{i}"): np.array([i, 0.0, 0.1]) for i in range(6)}, archive.Archive()
    kept.add(means, then)
    assert list(kept.poses(now)) == ["X0", "X2", "X4"]
    assert_allclose(kept.poses(now)["X2"], se2.compose(motion, means["X2"]))
    kept.forget(B)
    assert_allclose(kept.poses(now)["X2"], means["X2"])

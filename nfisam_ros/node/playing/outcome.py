"""The map at the end of a run, read from what the node publishes."""

from itertools import islice
from typing import NamedTuple

import numpy as np
from nav_msgs.msg import Path
from sensor_msgs.msg import PointCloud2
from visualization_msgs.msg import MarkerArray

from nfisam_ros.core.geometry import Array
from nfisam_ros.core.results import Beacon, Mode
from nfisam_ros.errors import InputError
from nfisam_ros.io.messages.readings import odometry_reading, stamp_of
from nfisam_ros.node.playing.remote import Remote
from nfisam_ros.publishing.markers import NAMES
from nfisam_ros.publishing.messages import POINT
from nfisam_ros.publishing.topics import local_origin


class PlayedMap(NamedTuple):
    """Each beacon has one mode, at the place of its heaviest and with the spread of its samples."""

    stamps: Array
    poses: Array
    beacons: dict[str, Beacon]
    samples: dict[str, Array]
    team: dict[str, list[int]]  # Each track's rows of the poses, if there are several.


def collect(remote: Remote) -> PlayedMap:
    """Let the node finish, and read its map. The standard messages are enough for that."""
    answer = remote.call("finish")
    if not answer.success:
        raise InputError(answer.message)
    remote.refresh()
    paths = {
        owner: remote.fetch("path", Path, owner=owner).poses for owner in remote.tracks or [""]
    }
    path = [pose for own in paths.values() for pose in own]
    rows, root = iter(range(len(path))), remote.name.rpartition("/")[0] + "/"
    team = {
        owner.removeprefix(root).rpartition("/")[0]: list(islice(rows, len(own)))
        for owner, own in paths.items()
        if owner and own
    }
    poses = np.reshape([odometry_reading(each, None).pose() for each in path], (-1, 4))
    dim = 2 + bool(poses[:, 3].any())
    labels = [each for each in remote.fetch("markers", MarkerArray).markers if each.ns == NAMES]
    points = np.frombuffer(remote.fetch("beacon_cloud", PointCloud2).data, POINT)
    places = [np.array([getattr(e.pose.position, axis) for axis in "xyz"[:dim]]) for e in labels]
    origin = local_origin(places[0]) if places else 0.0
    clouds = np.array_split(
        np.stack([points[axis] for axis in "xyz"[:dim]], -1) + origin, max(len(labels), 1)
    )
    advice = remote.values("beacons")
    beacons, samples = {}, {}
    for label, place, cloud in zip(labels, places, clouds, strict=False):
        resolved = f"unresolved: {label.text}" not in advice
        beacons[label.text] = Beacon(resolved, (Mode(1.0, place, np.cov(cloud.T)),))
        samples[f"L{label.text}"] = cloud
    stamps = np.array([stamp_of(each) for each in path])
    return PlayedMap(stamps, poses[:, : 1 + dim], beacons, samples, team)

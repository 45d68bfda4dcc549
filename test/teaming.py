"""Small teams for tests."""

import math
from dataclasses import replace

import numpy as np
from mapping import MEASURED, START

from nfisam_ros.core import geometry as se2
from nfisam_ros.frontend.team.mapper import TeamMapper
from nfisam_ros.settings import Settings
from nfisam_ros.simulator import Drive, Noise, Route
from nfisam_ros.simulator.teams import Team, placed

BEACONS = {"a": (-6.0, -5.0), "b": (9.0, -4.0), "c": (8.0, 9.0), "d": (-5.0, 8.0)}
STARTS = {"r1": (0.0, 0.0, 0.0), "r2": (5.0, 5.0, 2.5), "r3": (-2.0, 5.0, -2.0)}


def team(seconds, robots=2, beacons=BEACONS, peer_rate=0.0, tags=0, parked=math.inf):
    """The first two park at about the second `parked`."""
    members = {}
    for i, (name, start) in enumerate(list(STARTS.items())[: robots + tags]):
        route = Route(1.0)
        while route.duration < (min(seconds, parked) if i < 2 else seconds):
            route.forward(3 + i).arc(1.5, 2.2 + 0.3 * i)
        drive = Drive(
            route.pause(seconds), {}, seconds, i, Noise(0.04), odometry_rate=5, range_rate=8
        )
        members[name] = replace(placed(drive, start, beacons), is_tag=i >= robots)
    return Team(members, beacons, peer_rate)


def changed(team, name, **changes):
    return replace(team, members=team.members | {name: replace(team.members[name], **changes)})


def during(team, start, stop=math.inf):
    return [each for each in team.readings() if start <= each.reading.received - START < stop]


def mapper_of(team, saved=None, **settings):
    mapper = TeamMapper(Settings(robots=team.robots, tags=team.tags, **MEASURED | settings), saved)
    mapper.warnings, mapper.records = [], []
    return mapper


def misses(team, poses):
    """Each one's distance from the truth, as the first sees it. `poses` has stamps and poses."""
    true = {name: team.members[name].poses(stamp) for name, (stamp, _) in poses.items()}
    first, *others = poses
    seen = {n: se2.untransform(poses[first][1], np.array(poses[n][1][:2])) for n in others}
    return {n: math.dist(seen[n], se2.untransform(true[first], true[n][:2])) for n in others}


def live_misses(team, mapper):
    own = {name: mapper.pose(name) for name in team.members}
    return misses(team, {n: (p.stamp - team.members[n].clock, p.pose) for n, p in own.items()})

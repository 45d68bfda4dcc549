"""Which robot is wrongly joined, or which of its links is wrong, if a team's solution misfits."""

from collections.abc import Mapping

from nfisam_ros.core.sampling.mode_search import INLIERS
from nfisam_ros.core.team.graph import TeamSolution
from nfisam_ros.core.team.problem import Problem
from nfisam_ros.core.team.tracks import Link, Track
from nfisam_ros.core.variables import Point

_FEWEST = 8  # Factors with which a link has a say.
_HOLDING = 3  # Beacons that place a robot whatever the other robots measure of it.


def verdict(
    problem: Problem, solution: TeamSolution, tracks: Mapping[str, Track]
) -> tuple[str, list[Link]]:
    """A robot of which half of the links misfit, the latest to join first. Else those that do.

    A link that misfits its robot's own estimate too is a blocked path, and no disagreement.
    """
    judged = [link for link in problem.shared() if len(problem.links[link]) >= _FEWEST]
    misfits = [link for link in judged if problem.inliers(solution, [link]) < INLIERS]
    blocked = [link for link in misfits if problem.own_inliers(link) < INLIERS]
    judged, misfits = ([k for k in each if k not in blocked] for each in (judged, misfits))
    shares = {}
    for name in reversed(problem.submaps):
        own = [link for link in judged if name == link.robot or name == _target(link)]
        beacons = [link in misfits for link in own if link.is_beacon]
        is_held = beacons.count(False) >= max(_HOLDING, sum(beacons) + 1)
        if own and not (is_held or tracks[name].in_given_frame):
            shares[name] = sum(link in misfits for link in own) / len(own)
    if shares and shares[worst := max(shares, key=shares.__getitem__)] >= 0.5:
        return worst, []
    return "", [each for link in misfits for each in _outdated(problem, tracks, link) or [link]]


def _target(link: Link) -> str:
    return "" if link.is_beacon else link.other


def _outdated(problem: Problem, tracks: Mapping[str, Track], link: Link) -> list[Link]:
    """The other robots' links to a beacon, if none hears it any longer: it may have been moved."""
    holders = problem.holders.get(Point(link.other), []) if link.is_beacon else []
    current = [name for name in holders if tracks[name].hears(Point(link.other))]
    if current != [link.robot]:
        return []
    return [link._replace(robot=name) for name in holders if name != link.robot]

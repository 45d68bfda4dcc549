"""Beacons that are known before a run: from the settings, or from a saved map."""

import math
from dataclasses import replace

from nfisam_ros.core.policies import calibrates_all, finds_start
from nfisam_ros.core.variables import Point
from nfisam_ros.errors import InputError
from nfisam_ros.frontend import entries
from nfisam_ros.frontend.calibration.heights import HeightPriors
from nfisam_ros.frontend.maps.alignment import onto
from nfisam_ros.frontend.maps.joint import SHARED
from nfisam_ros.frontend.maps.saved import EXACT, ControlPoint, SavedMap
from nfisam_ros.frontend.maps.site import Site
from nfisam_ros.settings import Settings

_SAME_FRAME = 3.0  # Metres by which control points may correct a map within its fixes' frame.
_SAME_DEGREES = 1e-7  # About a centimetre.


def point(beacon: str) -> Point:
    """The variable of a beacon id."""
    return Point("L" + beacon)


def beacon_id(variable: str) -> str:
    """The inverse of `point`."""
    return variable[1:]


def given(settings: Settings, saved: SavedMap | None) -> SavedMap:
    """The saved map in the frame of the surveyed beacons. Refuses settings that don't fit."""
    saved = surveyed(saved or SavedMap({}, {}), control_points(settings), settings)
    if len(settings.initial_pose) not in (0, 3, 4):
        raise InputError("initial_pose needs three numbers, x, y and yaw, with z four, or none")
    frame, most = settings.survey_frame, 2 if settings.use_odometry else 4
    if frame and not 2 <= len(set(frame)) == len(frame) <= most:
        raise InputError("survey_frame needs the ids of two beacons, for a tag up to four, or none")
    if saved.floor is not None or settings.dimensions == "3d":
        cause = "dimensions is 3d" if saved.floor is None else "the known beacons have a z"
        if not calibrates_all(settings.mode):
            raise InputError(f"mode {settings.mode} is planar, but {cause}; use mode auto")
        if settings.dimensions == "2d":
            raise InputError(f"dimensions is 2d, but {cause}; set it to auto")
    if settings.localize_only and not saved.placed:
        raise InputError("localize_only needs known beacons: load a map or set surveyed_beacons")
    if saved.placed and not settings.initial_pose and not finds_start(settings.mode):
        raise InputError(
            f"mode {settings.mode} cannot find the start among known beacons; give initial_pose"
        )
    return saved


def site_of(saved: SavedMap) -> Site | None:
    """The site that fixes must be in, if it is settled. Surveyed beacons are in theirs as it is."""
    return saved.site or (Site() if saved.survey else None)


def surveyed(saved: SavedMap, points: dict[str, ControlPoint], settings: Settings) -> SavedMap:
    """The map on these control points. It is in 3D if any has a z."""
    heights = HeightPriors(settings)
    if any(len(point.place) > 2 for point in points.values()):
        saved = heights.in_space(saved, 0.0)
    own = {name: _shifted(point, saved.site) for name, point in points.items()}
    new, may_move = onto(saved, own), bool(points) and own == points
    new = replace(new, site=_site_after(saved, new, settings.datum, may_move=may_move))
    return new if new.floor is None else heights.in_space(new, new.floor)


def _shifted(point: ControlPoint, site: Site | None) -> ControlPoint:
    """One that is in the fixes' large coordinates, in the map's."""
    if site is None or math.dist(point.place[:2], site.origin) >= math.hypot(*point.place[:2]):
        return point
    x, y, *z = point.place
    return point._replace(place=(x - site.origin[0], y - site.origin[1], *z))


def _site_after(
    old: SavedMap, new: SavedMap, datum: tuple[float, ...], *, may_move: bool
) -> Site | None:
    """A map that control points have moved leaves its site. A `datum` is that of a survey."""
    stated, site, after = Site.stated(datum), old.site, new.placed
    shifts = [
        math.dist(at[:2], after[n][:2]) for n, at in old.placed.items() if site and n in after
    ]
    if may_move and max(shifts, default=0.0) > _SAME_FRAME:
        site = None
    if not stated or (site and site.datum and math.dist(site.datum[:2], datum[:2]) < _SAME_DEGREES):
        return site
    if site and site.describe() and not may_move:
        raise InputError(f"the map's origin is at {site.describe()}; remove datum")
    return stated if site or new.survey else None


def as_stated(settings: Settings, saved: SavedMap) -> SavedMap:
    """The map with its joint silent on whatever the settings fix."""
    heights, offsets = HeightPriors(settings), bool(settings.range_offset_sigma)
    factors = {SHARED: [bool(settings.range_scale_sigma), offsets]}
    for name in saved.placed:
        height = saved.floor is not None or heights.stated(name) is None
        factors[name] = [True, True, height, offsets and bool(settings.beacon_offset_sigma)]
    return saved.rescaled(factors)


def control_points(settings: Settings) -> dict[str, ControlPoint]:
    """The `surveyed_beacons` setting."""
    found = {}
    for entry in settings.surveyed_beacons:
        forms = "id x y", "id x y tolerance", "id x y z tolerance"
        name, numbers = entries.parse(entry, "surveyed_beacons", *forms)
        place, rest = (numbers[:-1], numbers[-1:]) if numbers[2:] else (numbers, [])
        if name in found or min([0.0, *rest]) < 0:
            raise InputError(f"surveyed_beacons: give {name!r} once, with a tolerance of 0 or more")
        found[name] = ControlPoint(tuple(place), max([EXACT, *rest]))
    return found

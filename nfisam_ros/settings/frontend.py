"""Settings of the front end."""

from dataclasses import dataclass

from nfisam_ros.settings.fields import setting


@dataclass(frozen=True)
class FrontEndSettings:
    """Odometry, keyframes and checks"""

    use_odometry: bool = setting(
        True, "False tracks a tag, which has none. A replay finds that out by itself."
    )
    tag_rate: float = setting(10.0, "Most updates of a tag's pose.", "Hz", 0.2, 100)
    dimensions: str = setting(
        "auto",
        "`auto` is planar until the odometry climbs.",
        choices=("auto", "2d", "3d"),
    )
    odometry_position_sigma: float = setting(
        0.03, "Position noise of the odometry after 1 m of driving.", "m/sqrt(m)", 0, 10
    )
    odometry_heading_sigma: float = setting(
        0.005, "Heading noise of the odometry after 1 m of driving.", "rad/sqrt(m)", 0, 3
    )
    odometry_turn_sigma: float = setting(
        0.02, "Heading noise of the odometry after a turn of 1 rad.", "rad/sqrt(rad)", 0, 3
    )
    use_odometry_covariance: bool = setting(
        False, "Take the noise from the growth of the odometry's own covariance, where it grows."
    )
    odometry_jump: float = setting(
        1.0, "A step this much longer than the speed explains is a restart.", "m", 0.01, 1e6
    )
    still_turn_rate: float = setting(
        0.02, "A slower turn on the spot is gyro drift and is ignored. 0 keeps it.", "rad/s", 0, 0.1
    )
    keyframe_distance: float = setting(
        0.0, "Distance between keyframes. 0 scales it with the ranges.", "m", 0, 1000
    )
    keyframe_turn: float = setting(0.3, "A turn that makes a keyframe.", "rad", 0.01, 3)
    antenna_offset: tuple[float, ...] = setting(
        (), "The antenna in the base frame, as x, y or x, y, z. Empty takes it from TF.", "m"
    )
    antennas: tuple[str, ...] = setting(
        (), "Several antennas in the base frame, each `name x y` or `name x y z`.", "m"
    )
    sensor_mounts: tuple[str, ...] = setting(
        (),
        "Further sensors in the base frame, each `name x y` or `name x y z`. Else TF tells.",
        "m",
    )
    sensor_sigmas: tuple[str, ...] = setting(
        (), "The noise of further sensors, each `name sigma`. Else it is learnt.", "m, rad"
    )
    datum: tuple[float, ...] = setting(
        (),
        "The map's origin for GNSS: latitude, longitude and altitude. Empty takes the first fix.",
        "deg, m",
    )
    reorder_window: float = setting(0.3, "Messages this late are still sorted in.", "s", 0, 4)
    range_limit: float = setting(2000.0, "Longer ranges are dropped.", "m", 0.1, 1e6)
    range_rate_limit: float = setting(
        400.0, "More ranges than this are thinned, evenly over the beacons.", "1/s", 1, 5000
    )
    beacon_limit: int = setting(1000, "Ranges to further beacons are dropped.", "", 1, 100_000)

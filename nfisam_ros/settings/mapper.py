"""Settings of the estimator."""

from dataclasses import dataclass

from nfisam_ros.settings.fields import setting


@dataclass(frozen=True)
class MapperSettings:
    """Estimation"""

    mode: str = setting(
        "auto",
        "The solver. `paper` is the published method, with a trained flow on every clique.",
        choices=("auto", "paper"),
    )
    seed: int = setting(0, "Seed of all random draws.", "", 0, 2**31 - 1)
    samples: int = setting(1000, "Joint samples drawn for clouds and files.", "", 10, 100_000)
    refine: bool = setting(True, "Correct the flows' samples against the raw factors.")
    range_sigma: float = setting(0.0, "Noise of a range. 0 learns it from the data.", "m", 0, 1000)
    range_outliers: float = setting(
        0.1, "Expected share of outliers among ranges and further sensors' readings.", "", 0, 0.5
    )
    range_scale: float = setting(1.0, "A range reads scale * distance + offset.", "", 0.5, 2)
    range_scale_sigma: float = setting(0.05, "Prior sigma of the scale. 0 fixes it.", "", 0, 0.5)
    range_offset: float = setting(0.0, "The offset of the ranges.", "m", -1000, 1000)
    range_offset_sigma: float = setting(
        0.5, "Prior sigma of the offset. 0 fixes it, and the beacons' own.", "m", 0, 100
    )
    beacon_offset_sigma: float = setting(
        0.1, "Prior sigma of each beacon's own offset. 0 fixes it.", "m", 0, 100
    )
    range_delay: float = setting(0.0, "By how much the ranges' stamps are late.", "s", -1, 3)
    range_delay_sigma: float = setting(0.3, "Prior sigma of the delay. 0 fixes it.", "s", 0, 3)
    antenna_offset_sigma: float = setting(
        0.3,
        "Prior sigma of an antenna that nothing places, along the robot. Across, it is a third. "
        "0 fixes it.",
        "m",
        0,
        100,
    )
    antenna_pattern_sigma: float = setting(
        0.1, "Prior sigma of how ranges vary with their bearing. 0 fixes it.", "m", 0, 100
    )
    odometry_scale: float = setting(1.0, "The odometry reads scale * distance.", "", 0.1, 10)
    odometry_scale_sigma: float = setting(
        -1.0,
        "Prior sigma of that scale. 0 fixes it. -1 is 0.01, or 0.05 if the range scale is fixed.",
        "",
        -1,
        1,
    )
    odometry_turn_scale: float = setting(1.0, "The odometry reads scale * turn.", "", 0.1, 10)
    odometry_turn_scale_sigma: float = setting(
        0.15, "Prior sigma of that scale. 0 fixes it.", "", 0, 1
    )
    heading_drift: float = setting(0.0, "Drift of the odometry's heading.", "rad/s", -0.5, 0.5)
    heading_drift_sigma: float = setting(
        0.005, "Prior sigma of the drift. 0 fixes it.", "rad/s", 0, 0.1
    )
    heading_drift_per_metre: float = setting(
        0.0, "Drift of the odometry's heading with the distance.", "rad/m", -1, 1
    )
    heading_drift_per_metre_sigma: float = setting(
        0.01, "Prior sigma of that drift. 0 fixes it.", "rad/m", 0, 1
    )
    beacon_height: float = setting(
        0.0, "Height of beacons above the base frame. 0 estimates each.", "m", -1e4, 1e4
    )
    beacon_height_sigma: float = setting(
        7.0, "Prior sigma of a height that is not stated. 0 fixes it.", "m", 0, 1e4
    )
    beacon_heights: tuple[str, ...] = setting(
        (), "Heights of single beacons, each `id height`.", "m"
    )
    beacon_heights_are: str = setting(
        "", "What is known of all heights: `above` the robot, `below` it, or `0.5 to 3`.", "m"
    )
    surveyed_beacons: tuple[str, ...] = setting(
        (),
        "Known beacons, which set the map frame: each `id x y`, `id x y tolerance` or "
        "`id x y z tolerance`.",
        "m",
    )
    initial_pose: tuple[float, ...] = setting(
        (),
        "The start among known beacons, as x, y, yaw and perhaps z. Empty finds it from ranges.",
        "m, rad",
    )
    survey_frame: tuple[str, ...] = setting(
        (),
        "Two beacons that name the frame of `survey.yaml`: its origin, and one on its x axis. A "
        "tag's survey also takes one on the left of that axis, and one above the three.",
    )
    localize_only: bool = setting(False, "Only find the pose, and change nothing in the map.")
    correction_rate: float = setting(
        0.0,
        "The fastest that a correction moves or turns the pose. 0 has no limit.",
        "m/s, rad/s",
        0,
        1000,
    )
    window: int = setting(
        2000, "Keyframes kept before older ones are marginalised. 0 keeps all.", "", 0, 1_000_000
    )
    flow_period: float = setting(5.0, "Least sensor time between two flow refits.", "s", 0, 3600)

    @property
    def outlier_share(self) -> float:
        """In the default mode never 0: factors with no tail bend the map, and so hide a fault."""
        return self.range_outliers if self.mode == "paper" else max(self.range_outliers, 1e-6)

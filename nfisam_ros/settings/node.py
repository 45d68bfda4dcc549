"""Settings of the ROS node."""

from dataclasses import dataclass

from nfisam_ros.settings.fields import setting


@dataclass(frozen=True)
class NodeSettings:
    """The node"""

    map_frame: str = setting("map", "The frame of the map and of all that is published.")
    managed: bool = setting(
        False, "Publish the pose, TF and the map only once a lifecycle manager activates the node."
    )
    publish_tf: bool = setting(True, "Publish `map_frame` to `odom_frame` on TF.")
    tf_rate: float = setting(20.0, "How often that transform is sent.", "Hz", 1, 200)
    transform_tolerance: float = setting(0.2, "How far ahead it is dated.", "s", 0, 10)
    publish_rate: float = setting(1.0, "Most updates of the map's topics.", "Hz", 0.01, 20)
    sample_rate: float = setting(0.5, "Most updates of the two clouds.", "Hz", 0.01, 20)
    path_poses: int = setting(1000, "A longer path is thinned evenly to this.", "", 2, 20_000)
    cloud_poses: int = setting(1, "Newest keyframes in the pose cloud.", "", 1, 100)
    queue_size: int = setting(
        50_000, "Readings that may wait for the solver before they are thinned.", "", 10, 1_000_000
    )
    input_timeout: float = setting(3.0, "Silence on an input that is warned of.", "s", 0.1, 3600)
    map_file: str = setting("", "A saved map, read at the start and by `load_map`.")
    map_topic: str = setting(
        "",
        "Another node's `saved_map` topic, from which this one takes its map and only localises.",
    )
    save_file: str = setting("", "Where the map is saved. With none, it is kept in the ROS home.")
    save_period: float = setting(
        30.0,
        "Between saves of a map that is changing. 0 saves only when a run ends.",
        "s",
        0,
        86_400,
    )

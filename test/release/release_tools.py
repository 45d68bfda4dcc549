"""Inputs for the tests that pin the released interface. Those use public names only.

They pass on the latest release too: put it on PYTHONPATH, and give pytest `-o pythonpath=`.
"""

from pathlib import Path

import numpy as np

# Releases saved these, by format version, after simulated drives. The first two heard `far` only on
# their last straight, and the third is a flight.
SAVED_MAPS = {n: Path(__file__).parents[1] / "data" / f"released_map_{n}.json" for n in (1, 2, 3)}
SAVED_MAP = SAVED_MAPS[1]
HEIGHTS = {"a": 2.0, "b": 4.0, "c": -1.0}  # In the third.
RESOLVED = {"a": (6.0, 5.0), "b": (-5.0, 7.0), "c": (1.0, -4.0)}
BEACONS = {**RESOLVED, "far": (-7.0, 21.0)}
STAMPS = 1000 + np.arange(120) / 10
PARAMETERS = {
    bool: "odom_from_tf use_odometry_covariance refine localize_only publish_tf",
    int: "beacon_limit seed samples window path_poses cloud_poses queue_size",
    float: """odometry_position_sigma odometry_heading_sigma odometry_turn_sigma odometry_jump
        still_turn_rate keyframe_distance keyframe_turn reorder_window range_limit range_rate_limit
        range_sigma range_outliers range_scale range_scale_sigma range_offset range_offset_sigma
        heading_drift heading_drift_sigma beacon_height flow_period tf_rate transform_tolerance
        publish_rate sample_rate input_timeout save_period beacon_offset_sigma range_delay
        range_delay_sigma antenna_offset_sigma antenna_pattern_sigma odometry_scale
        odometry_scale_sigma odometry_turn_scale odometry_turn_scale_sigma heading_drift_per_metre
        heading_drift_per_metre_sigma beacon_height_sigma""",
    str: """odom_topic odom_frame base_frame range_preset range_type range_definition
        range_list_field range_field range_id_field range_variance_field range_antenna_field
        range_id_from range_unit map_frame map_file save_file odom_child_frame range_pattern
        dimensions mode beacon_heights_are""",
    list[float]: "antenna_offset initial_pose",
    list[str]: """range_topics radios ignored_beacons antennas beacon_heights surveyed_beacons
        survey_frame""",
}


def write_log(folder, beacons, heights=None):
    """Most of a circle that starts away from the saved map's origin. Returns the true positions."""
    turn = 0.4 * (STAMPS - STAMPS[0])
    driven = 3 * np.column_stack([np.sin(turn), 1 - np.cos(turn)])
    true, rng = driven + np.array([-1.0, 2.0]), np.random.default_rng(0)
    names = np.resize(list(beacons), len(STAMPS))
    metres = np.hypot(*(true - [beacons[name] for name in names]).T)
    metres = np.hypot(metres, [heights[name] for name in names] if heights else 0.0)
    tables = {
        "odometry": ("time,x,y,yaw", zip(STAMPS, *driven.T, turn, strict=True)),
        "ranges": ("time,beacon,range", zip(STAMPS, names, rng.normal(metres, 0.05), strict=True)),
        "truth": ("time,x,y", zip(STAMPS, *true.T, strict=True)),
        "true_beacons": ("beacon,x,y", ((name, *place) for name, place in beacons.items())),
    }
    folder.mkdir()
    for name, (header, rows) in tables.items():
        lines = [header, *(",".join(map(str, row)) for row in rows)]
        (folder / f"{name}.csv").write_text("\n".join(lines) + "\n")
    return true

# A starting point for your robot. The values shown are the defaults, and the lines that are
# commented out are examples. docs/parameters.md lists every parameter.
/**:
  ros__parameters:
    # Odometry: a topic of nav_msgs/Odometry, of a stamped pose or of a twist, or TF alone.
    odom_topic: odom
    odom_from_tf: false
    # For a stamped pose that is not the base's, name its frame.
    # odom_child_frame: camera

    # Ranges. The type is taken from the topic. With one topic of sensor_msgs/Range, frame_id names
    # the beacon. With a pattern, the part of the topic's name that varies does.
    range_topics: [ranges]
    # range_topics: ["/uwb/*/range"]
    # For another type, name its fields. Those of common drivers are known already.
    # range_list_field: nodes
    # range_id_field: id
    # range_field: distance
    # range_unit: mm
    # For text, give a regular expression.
    # range_pattern: '(?P<id>\w+):(?P<range>[\d.]+)'

    map_frame: map
    odom_frame: odom
    base_frame: base_link
    # Switch this off if another node already publishes map to odom.
    publish_tf: true

    # The antenna in the base frame, in metres. Without it, it is taken from TF or estimated.
    # antenna_offset: [0.2, 0.0, 0.5]
    # How high the beacons hang above the base frame, and exceptions as "id height".
    # With 0, each height is estimated.
    beacon_height: 0.0
    # beacon_heights: ["door 2.4"]
    # For a drone or a diver: above, below, or a band such as "0.5 to 3".
    # beacon_heights_are: below
    # A run is planar until the odometry climbs. 2d or 3d forces either way.
    dimensions: auto

    # Beacons whose place you know, which set the map frame: "id x y", "id x y tolerance" or
    # "id x y z tolerance". A third number alone is a tolerance, and no z.
    # surveyed_beacons: ["A0 0.0 0.0", "A1 12.0 0.0 0.05", "A2 12.0 8.0 0.05"]

    # Keep the map between runs: save it as it improves, and start from it.
    # save_file: ~/maps/hall.json
    # map_file: ~/maps/hall.json
    # Only find the pose in that map, and leave the beacons where they are.
    localize_only: false

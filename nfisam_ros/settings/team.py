"""Settings of several robots and tags."""

from dataclasses import dataclass

from nfisam_ros.settings.fields import setting


@dataclass(frozen=True)
class TeamSettings:
    """Several robots and tags"""

    robots: tuple[str, ...] = setting(
        (), "The namespaces of robots that share one map. A name may hold `*`, `?` and `[...]`."
    )
    tags: tuple[str, ...] = setting((), "The same for tags, which are tracked on that map.")
    track_settings: tuple[str, ...] = setting(
        (), "What differs for some of them, each `name parameter=value`. The name may be a pattern."
    )
    track_tf: str = setting(
        "shared",
        "`shared`: all use /tf, with frames such as `name/odom`. `own`: each uses `name/tf`.",
        choices=("shared", "own"),
    )
    shares: int = setting(1, "The nodes among which a locked map's tracks are shared.", "", 1, 1000)
    share: int = setting(1, "Which of them this node is.", "", 1, 1000)

"""Settings: odometry, keyframes and checks."""

from dataclasses import dataclass


@dataclass(frozen=True)
class FrontEndSettings:
    """Odometry, keyframes and checks"""

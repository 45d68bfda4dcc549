"""Settings: the node."""

from dataclasses import dataclass


@dataclass(frozen=True)
class NodeSettings:
    """The node"""

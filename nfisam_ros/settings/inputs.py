"""Settings: input messages."""

from dataclasses import dataclass


@dataclass(frozen=True)
class InputSettings:
    """Input messages"""

"""Each mode's policy, and what it can do."""

from typing import Any

from nfisam_ros.core.auto.policy import AutoPolicy
from nfisam_ros.core.paper.policy import PaperPolicy
from nfisam_ros.core.policy import Policy
from nfisam_ros.errors import InputError

_POLICIES: dict[str, Any] = {"auto": AutoPolicy, "paper": PaperPolicy}


def make_policy(mode: str, seed: int, *, window: int = 0) -> Policy:
    """The policy of a mode. See `AutoPolicy` for the options."""
    if mode not in _POLICIES:
        raise InputError(f"unknown mode {mode!r}; use 'auto' or 'paper'")
    if seed < 0:
        raise InputError(f"the seed is {seed}; use 0 or more")
    policy: Policy = _POLICIES[mode](seed, window=window)
    return policy


def finds_start(mode: str) -> bool:
    """Whether a mode's policy can `start` from a pose that could be anywhere."""
    return bool(_POLICIES[mode].start is not Policy.start)


def calibrates_all(mode: str) -> bool:
    """Whether a mode's policy handles beacons with extras, and can `tune` its factors."""
    return bool(_POLICIES[mode].tune is not Policy.tune)

"""The robot is elsewhere altogether: it was carried away, or its stated start was wrong.

No descent from the estimate finds that pose, so a search gives the start.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from nfisam_ros.core import geometry as se2
from nfisam_ros.core.batch.graph import Values
from nfisam_ros.core.factors import Factor
from nfisam_ros.core.hypotheses.base import AGREEING, Hypothesis, Incumbent, fitting_share
from nfisam_ros.core.results import Mode

_RARE = 8.0  # Nats against it, as against a slip.
_WIDTH = 9.0  # Sigmas at which the robust losses start.

# The newest pose, if each beacon's factors agree on one.
Relocalize = Callable[[Sequence[Sequence[Factor]]], Mode | None]


@dataclass(frozen=True)
class Carried(Hypothesis):
    """One step may have gone anywhere, which puts the newest pose at `pose`."""

    pose: Mode | None = None


def carried(present: Incumbent, relocalize: Relocalize) -> Carried | None:
    """If most beacons in reach have stopped fitting, and agree on another pose."""
    misfits, steps, values = list(present.misfits.values()), present.steps, present.solution.values
    if not (present.is_lost and steps and (pose := relocalize([own.factors for own in misfits]))):
        return None
    onset = np.median([own.numbers[0] for own in misfits])
    later = [step for step in steps if present.numbers[step.end] >= onset]
    motion = se2.compose(pose.mean, se2.inverse(values[steps[-1].end]))
    start: Values = {step.end: se2.compose(motion, values[step.end]) for step in later}
    first = later[0]
    sigmas = np.full(first.end.dim, np.linalg.norm(start[first.end] - values[first.end]))
    sigmas[2] = np.pi
    found = present.solved({first: first.slipped(np.diag(sigmas**2))}, start, _WIDTH)
    if fitting_share(found, [factor for own in misfits for factor in own.factors]) < AGREEING:
        return None
    return Carried(found.log_evidence - present.solution.log_evidence - _RARE, found, pose=pose)

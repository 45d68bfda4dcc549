"""The odometry reads sideways motion at another scale than forward motion, as mecanum wheels do."""

from dataclasses import dataclass

import numpy as np

from nfisam_ros.core.hypotheses.base import Hypothesis, Incumbent

_SIGMA = 0.15  # Of that scale, if it is not one. Rollers lose so much.
_RARE = 5.0  # Nats against that.
_MOVES = 3.0  # Sigmas by which a step goes sideways, or else that may all be its noise.
_REFINED = 2.0  # Nats that another value must gain once there is one.


@dataclass(frozen=True)
class Sideways(Hypothesis):
    """`scale` is the read over the true sideways motion."""

    scale: float = 1.0


def sideways(present: Incumbent, scale: float) -> Sideways | None:
    """The likeliest scale, if it differs from the present one."""
    solution, steps = present.solution, present.steps
    if not steps:
        return None
    effects = np.zeros((len(solution.errors), 1))
    effects[present.step_rows, 0] = [step.by_sideways for step in steps]
    if (effects**2).sum() < _MOVES**2 * len(steps):
        return None
    shift, precision = (part.item() for part in solution.score(effects))
    precision += _SIGMA**-2
    cost = _RARE + np.log(precision * _SIGMA**2) / 2 if scale == 1 else _REFINED
    if shift**2 / precision / 2 < cost:
        return None
    scale *= np.exp(shift / precision)
    replacements = {step: step.with_sideways(scale) for step in steps}
    found = present.solved(replacements)
    return Sideways(
        found.log_evidence - solution.log_evidence - cost, found, replacements, scale=scale
    )

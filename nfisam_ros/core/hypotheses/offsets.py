"""The beacons' own offsets are far larger than their prior expects, as WiFi's are."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from nfisam_ros.core.batch.graph import log_odds
from nfisam_ros.core.geometry import Array
from nfisam_ros.core.hypotheses.base import Hypothesis, Incumbent
from nfisam_ros.core.variables import OFFSET, BeaconVariable, Variable

_SCALES = 1.0, 10.0, 30.0  # On that prior's sigma. Together they are a heavy tail.
# A noisy radio has large offsets too: the likeliest sigma is so many times its noise, if that is
# more than the stated one. The others lose these nats for each factor of e, narrower and wider.
_USUAL, _NARROWER, _WIDER = 2.5, 0.5, 2.0
_SETTLED = 0.5  # Nats against any change.


@dataclass(frozen=True)
class WiderOffsets(Hypothesis):
    """`priors` are as in `Prior.independent`."""

    scale: float = 1.0
    priors: Mapping[Variable, Array] = field(default_factory=dict)


def offsets(
    present: Incumbent, beacons: Mapping[Variable, BeaconVariable], scale: float
) -> WiderOffsets | None:
    """The likeliest other scale. Beacons that do not have the present `scale` yet are given it."""
    solution, now = present.solution, present.solution.graph.prior.independent
    stated = {b: beacons[b].prior for b in present.sightings if b in now}
    stated = {b: prior for b, prior in stated.items() if 0 < prior.sigmas[1] < np.inf}
    if not stated:
        return None
    sigmas = np.array([prior.sigmas[1] for prior in stated.values()])
    held = np.array([now[beacon][OFFSET, 1] for beacon in stated]) ** -0.5
    effects = solution.jacobian[:, [solution.graph.columns[b][OFFSET] for b in stated]].toarray()
    score, found = solution.score(effects), []
    noise = np.median([own.factors[-1].sigma for own in present.sightings.values()])  # type: ignore[attr-defined]
    usual = max(_USUAL * noise / np.median(sigmas), 1.0)
    for other in _SCALES:
        added, odds = (other * sigmas) ** 2 - held**2, _rare(scale / usual) - _rare(other / usual)
        if np.allclose(other * sigmas, held):
            continue
        if other != scale and log_odds(score, np.diag(added)) + odds < _SETTLED:
            continue
        priors: dict[Variable, Array] = {beacon: now[beacon].copy() for beacon in stated}
        for (beacon, prior), sigma in zip(stated.items(), other * sigmas, strict=True):
            priors[beacon][OFFSET] = prior.means[1] / sigma**2, sigma**-2
        solved = present.solved(
            {}, prior=solution.graph.prior._replace(independent={**now, **priors})
        )
        odds += solved.log_evidence - solution.log_evidence - np.log(other * sigmas / held).sum()
        odds = max(odds, 1e-9) if other == scale else odds - _SETTLED
        found.append(WiderOffsets(odds, solved, scale=other, priors=priors))
    return max(found, key=lambda each: each.log_odds, default=None)


def _rare(ratio: float) -> float:
    return float(np.log(ratio) * (_WIDER if ratio > 1 else -_NARROWER))

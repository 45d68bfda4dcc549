"""Ranges whose beacon is unknown: each becomes a plain range as soon as its beacon is clear."""

import numpy as np

from nfisam_ros.core import geometry as se2
from nfisam_ros.core.auto.admission import route
from nfisam_ros.core.auto.belief import Belief
from nfisam_ros.core.factors import AmbiguousRange, Range
from nfisam_ros.core.factors.noise import range_noise
from nfisam_ros.core.geometry import Array, Indices
from nfisam_ros.core.results import Association

_DOUBT = 1e-4  # A range is a plain one once all other beacons together are less likely.
_YOUNG = 30  # Steps for which an unclear range is left open.
_MOST_LOOSE = 200


def settle(belief: Belief, new: list[AmbiguousRange]) -> None:
    """Look at the new unclear ranges, and from time to time at the old ones."""
    belief.loose += new
    again = belief.step % 10 == 0 or belief.last_resolved == belief.step
    ranges = belief.loose if again else new
    # A beacon that no range has named yet could be anywhere.
    ranges = [r for r in ranges if _is_placed(belief, r)]
    plain, mixtures, done = [], [], set()
    for factor, chances in zip(ranges, _chances(belief, ranges), strict=True):
        best, old = int(chances.argmax()), belief.step - belief.poses[factor.pose] > _YOUNG
        rivals = [v for v, chance in zip(factor.beacons, chances, strict=True) if chance > _DOUBT]
        trusted = old and chances[best] > 0.99 and belief.is_resolved(factor.beacons[best])
        if chances[best] > 1 - _DOUBT or trusted:
            plain.append(factor.to(best))
        elif old and all(map(belief.is_resolved, rivals)):
            mixtures.append(_among(factor, np.flatnonzero(chances > _DOUBT)))
        else:
            continue
        done.add(factor)
        named: dict[str, float] = dict(zip(factor.beacons, chances.tolist(), strict=True))
        belief.associations.append(Association(factor.pose, factor.metres, named))
    belief.loose = [factor for factor in belief.loose if factor not in done][-_MOST_LOOSE:]
    route(belief, plain)
    if mixtures:
        belief.smoother.update(mixtures)


def open_associations(belief: Belief) -> list[Association]:
    """The probabilities of the ranges that are still unclear."""
    ranges = belief.loose
    known = [r for r in ranges if _is_placed(belief, r)]
    chances = dict(zip(known, _chances(belief, known), strict=True))
    return [
        Association(
            r.pose, r.metres, dict(zip(r.beacons, chances.get(r, r.priors).tolist(), strict=True))
        )
        for r in ranges
    ]


def _is_placed(belief: Belief, factor: AmbiguousRange) -> bool:
    return all(belief.is_resolved(b) or belief.track(b).finding is not None for b in factor.beacons)


def _among(factor: AmbiguousRange, chosen: Indices) -> AmbiguousRange:
    return AmbiguousRange(
        factor.pose,
        [factor.beacons[i] for i in chosen],
        factor.metres,
        factor.sigma,
        factor.priors[chosen].tolist(),
        antenna=factor.antenna.tolist(),
        heights=factor.heights[chosen].tolist(),
        outliers=factor.outliers,
        calibration=factor.calibration,
    )


def _chances(belief: Belief, ranges: list[AmbiguousRange]) -> list[Array]:
    """Each candidate's probability, from its prediction of the range without that range."""
    pairs = [factor.to(i) for factor in ranges for i in range(len(factor.beacons))]
    resolved = [pair for pair in pairs if belief.is_resolved(pair.beacon)]
    scores = {pair: _on_ring(belief, pair) for pair in pairs if not belief.is_resolved(pair.beacon)}
    if resolved:
        errors, variances = np.array(belief.smoother.innovations(resolved))[..., 0].T
        sigmas = np.sqrt(1 + 2 * variances)
        scores.update(zip(resolved, -((errors / sigmas) ** 2) / 2 - np.log(sigmas), strict=True))
    stops = np.cumsum([len(factor.beacons) for factor in ranges], dtype=int)
    found = []
    for factor, own in zip(
        ranges, np.split(np.array([scores[p] for p in pairs]), stops), strict=False
    ):
        if factor.outliers:
            # A range that fits no beacon is an outlier, and says nothing about whose it is.
            own = np.logaddexp(own, -range_noise(-1e3, factor.outliers)[0])
        chances = factor.priors * np.exp(own - own.max()) + 1e-300
        found.append(chances / chances.sum())
    return found


def _on_ring(belief: Belief, factor: Range) -> float:
    """The log density of a range, in sigmas, under the cells of an unresolved beacon."""
    finding, state = belief.track(factor.beacon).finding, belief.smoother.state
    assert finding is not None
    cells, anchor = finding.cells, finding.anchor
    start = state[anchor.pose]
    site = se2.transform(start, anchor.antenna)
    antenna = se2.transform(state[factor.pose], factor.antenna)
    bearing, radius = cells.means[:, -3] - finding.heading + start[2], cells.means[:, -2]
    outward = np.stack([np.cos(bearing), np.sin(bearing)], -1)
    offsets = site + radius[:, None] * outward - antenna
    distances = np.sqrt((offsets**2).sum(1) + factor.heights[0] ** 2 + 1e-12)
    towards = offsets / distances[:, None]
    slopes = np.zeros((len(radius), 3, 1))
    slopes[:, 0, 0] = radius * (towards * se2.perpendicular(outward)).sum(1)
    slopes[:, 1, 0] = (towards * outward).sum(1)
    variances = (np.linalg.solve(cells.roots[:, -3:, -3:], slopes) ** 2).sum((1, 2))
    if factor.pose != anchor.pose:
        dx, dy = antenna - start[:2]
        rows = np.array([[-1, 0, dy, 1, 0, 0], [0, -1, -dx, 0, 1, 0]])
        variances += (belief.smoother.loadings([anchor.pose, factor.pose], rows)[1] ** 2).sum()
    scale, offset = state[factor.calibration][:2] if factor.calibration else (1.0, 0.0)
    sigmas = np.sqrt(1 + 2 * variances / factor.sigma**2)
    errors = (scale * distances + offset - factor.metres) / factor.sigma / sigmas
    return float(np.logaddexp.reduce(np.log(cells.weights / sigmas) - errors**2 / 2))

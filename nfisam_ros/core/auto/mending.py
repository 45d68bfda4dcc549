"""Before misfitting ranges are blamed on anything, a calibration or a slip may explain them."""

import math
from bisect import bisect
from collections.abc import Mapping, Sequence
from itertools import groupby

import numpy as np
from scipy.linalg import block_diag

from nfisam_ros.core import geometry as se2
from nfisam_ros.core.auto.bundles import thin
from nfisam_ros.core.auto.closed import Closed
from nfisam_ros.core.auto.prediction import MISFIT
from nfisam_ros.core.auto.subgraph import SEARCHED, latents_for, subgraph_of
from nfisam_ros.core.factors import Factor, Range
from nfisam_ros.core.factors.odometry import Odometry
from nfisam_ros.core.geometry import Array
from nfisam_ros.core.journal import Journal
from nfisam_ros.core.policy import Slip
from nfisam_ros.core.sampling.peak import Peak
from nfisam_ros.core.variables import Pose

AGREEING = 0.75  # The share of the misfitting factors that an explanation must fit.
_BEFORE = 4  # Steps by which a slip may precede the first misfit.
_AHEAD = 5  # Steps for which a slip is taken to go on, after the last one that showed.
_MOST_WIDE = 60  # Steps that are judged together.
_SUDDEN = 0.15  # The share of misfits beyond any slip that outliers do not explain.
_JUDGES = 3  # Resolved beacons that must have been heard at a step to judge it.
_RARE = 2.0  # Nats against a step being part of a slip that is known to be near.


class Mender:
    """A slip is a few wide steps. They are widened on suspicion, and judged once it is over."""

    def __init__(self, closed: Closed, journal: Journal, caution: float) -> None:
        self._closed, self._journal, self._caution = closed, journal, caution
        self._wide: list[Odometry] = []
        self._spinning: dict[Odometry, None] = {}  # Wide steps that no map can judge yet.
        self._skidding = 0  # The step up to which new steps start wide.
        self._until = 0  # The step before which no slip is judged.

    def explain(self, misfits: Sequence[Factor]) -> bool:
        """Move the estimate to where closed factors fit, if the rest of the graph allows it."""
        closed, smoother = self._closed, self._closed.smoother
        factors = thin(closed, misfits, SEARCHED)
        others = dict.fromkeys(factors, len(misfits) / len(factors))
        most = 2 * latents_for(factors)
        subgraph = subgraph_of(
            closed, factors, lambda _: None, most, caution=self._caution, stand_for=others
        )
        problem, here = subgraph.problem, np.zeros((1, subgraph.problem.size))
        if not problem.size:
            return False
        peak = Peak.widely(problem, here[0])
        if peak.inliers < AGREEING or peak.energy > problem.energy(here, problem.terms.heat())[0]:
            return False
        poses = list(dict.fromkeys(factor.variables[0] for factor in misfits))
        changed = smoother.shift(subgraph.columns, self._caution * subgraph.basis @ peak.state)
        smoother.rebuild(changed or poses, [], [], peak.errors)
        smoother.rebuild(poses, [], [], {})
        return True

    def explain_by_slip(self, misfits: Sequence[Factor]) -> bool:
        """The same, with wide steps from just before the first misfit on."""
        poses = self._closed.poses
        first = min(poses.get(Pose(factor.variables[0]), self._closed.step) for factor in misfits)
        start = max(first - _BEFORE, self._closed.step - _MOST_WIDE)
        steps = [
            s for p in poses if poses[p] >= start and (s := self._step_to(p)) and not s.slipping
        ]
        if not steps or self._is_sudden(
            misfits, [s for s in steps if self._number(s) >= first - 1]
        ):
            return False
        self._set({step: step.skid() for step in steps})
        if not self.explain(misfits):
            self._set(dict.fromkeys(steps, 0.0))
            return False
        self._wide += steps
        self._until = self._skidding = self._closed.step + _AHEAD
        return True

    def admit(self, step: Factor) -> None:
        """Widen a new step, before it is added, while a slip may still go on."""
        if isinstance(step, Odometry) and self._closed.step < self._skidding and not step.slipping:
            step.slip(step.skid())
            self._wide.append(step)

    def suspect(self, steps: Sequence[Odometry]) -> None:
        """Widen some steps that may not have happened, whether they have been added or not."""
        steps = [step for step in steps if not step.slipping]
        self._set({step: step.spin() for step in steps})
        self._spinning.update(dict.fromkeys(steps))
        self._until = max(self._until, self._closed.step + _AHEAD)

    def review(self, *, final: bool = False) -> None:
        """Once a slip is over, narrow the steps that had no part in it, and report the others."""
        smoother, step = self._closed.smoother, self._closed.step
        if not final and step < self._until:
            return
        if self._spinning and (final or step % _AHEAD == 0):
            self._review_spins()
        self._wide = sorted((s for s in self._wide if s in smoother), key=self._number)
        if not self._wide:
            return
        slipped = _slipped(self._wide, *smoother.posterior_errors(self._wide))
        going_on = slipped and self._number(slipped[-1]) > step - _AHEAD + 1
        if going_on and not final and len(self._wide) < 2 * _MOST_WIDE:
            self._until = self._skidding = step + _AHEAD
            return
        self._set({s: 0.0 for s in self._wide if s not in slipped})
        self._wide = []
        self._report(slipped)

    def _is_sudden(self, misfits: Sequence[Factor], steps: Sequence[Odometry]) -> bool:
        """Whether ranges are further off than the wheels had turned. Then the robot was carried."""
        numbers = [self._number(step) for step in steps]
        ways = np.cumsum([0.0, *(math.hypot(*step.way) for step in steps)])
        ranges = [factor for factor in misfits if isinstance(factor, Range)]
        errors, poses = self._closed.smoother.errors(ranges), self._closed.poses
        beyond = [
            (abs(errors[f][0]) - MISFIT) * f.sigma > ways[bisect(numbers, poses[f.pose])]
            for f in ranges
        ]
        return sum(beyond) > _SUDDEN * len(beyond)

    def _review_spins(self) -> None:
        """Each run of steps stays wide if the map shows that less than half of it was driven."""
        live = sorted((s for s in self._spinning if s in self._closed.smoother), key=self._number)
        self._spinning = {}
        for _, group in groupby(enumerate(live), lambda each: self._number(each[1]) - each[0]):
            run = [step for _, step in group]
            if sum(map(self._is_in_map, run)) < AGREEING * len(run):
                self._spinning.update(dict.fromkeys(run))
                continue
            steps = np.array([step.way for step in run])
            if -(se2.position_of(self._offs(run)) * steps).sum() > (steps**2).sum() / 2:
                self._report(run)
            else:
                self._set(dict.fromkeys(run, 0.0))

    def _offs(self, steps: Sequence[Odometry]) -> Array:
        """By how much each step went further than its odometry says."""
        errors = self._closed.smoother.errors(steps)
        return np.array([np.linalg.cholesky(step.covariance) @ errors[step] for step in steps])

    def _report(self, steps: Sequence[Odometry]) -> None:
        if steps:
            offs, lengths = self._offs(steps), [math.hypot(*step.way) for step in steps]
            metres = float(np.minimum(np.linalg.norm(se2.position_of(offs), axis=1), lengths).sum())
            first, last = steps[0].variables[0], steps[-1].variables[1]
            self._journal.slips.append(Slip(first, last, metres, abs(float(offs[:, 2].sum()))))

    def _number(self, step: Odometry) -> int:
        return self._closed.poses[Pose(step.variables[1])]

    def _step_to(self, pose: Pose) -> Odometry | None:
        own = self._closed.smoother.factors_of[pose]
        return next((f for f in own if isinstance(f, Odometry) and f.variables[1] == pose), None)

    def _is_in_map(self, step: Odometry) -> bool:
        heard = (f for pose in step.variables[:2] for f in self._closed.smoother.factors_of[pose])
        return len({f.variables[1] for f in heard if f.has_ring()}) >= _JUDGES

    def _set(self, slippages: Mapping[Odometry, Array | float]) -> None:
        smoother = self._closed.smoother
        for step, slippage in slippages.items():
            step.slip(slippage)
        if poses := [step.variables[1] for step in slippages if step in smoother]:
            smoother.rebuild(poses, [], [], {})


def _slipped(steps: list[Odometry], errors: Array, covariance: Array) -> list[Odometry]:
    """Those left after narrowing, one by one, each step that most likely did not slip.

    A wide step's whitened error is its ordinary noise plus a slip. The odds of no slip are the
    slip's posterior density at zero over its prior one (Savage and Dickey).
    """
    dim = len(steps[0].measurement)
    whiten = [np.linalg.inv(np.linalg.cholesky(step.covariance)) for step in steps]
    priors = [w @ s.slippage @ w.T + 1e-9 * np.eye(dim) for w, s in zip(whiten, steps, strict=True)]
    prior = block_diag(*priors)
    mean, spread = prior @ errors, prior @ covariance @ prior + prior - prior @ prior
    left = {i: slice(dim * i, dim * i + dim) for i in range(len(steps))}

    def log_odds(i: int) -> float:
        own = spread[left[i], left[i]] + 1e-12 * np.eye(dim)
        volume = np.linalg.slogdet(priors[i])[1] - np.linalg.slogdet(own)[1]
        return float(volume - mean[left[i]] @ np.linalg.solve(own, mean[left[i]])) / 2 + _RARE

    while left and log_odds(best := max(left, key=log_odds)) > 0:
        own = left.pop(best)
        gain = spread[:, own] @ np.linalg.inv(spread[own, own] + 1e-12 * np.eye(dim))
        mean, spread = mean - gain @ mean[own], spread - gain @ spread[own]
    return [steps[i] for i in left]

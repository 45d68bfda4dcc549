"""The solve from raw factors: when it runs, and what the Gaussian cliques take over from it."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice

import numpy as np

from nfisam_ros.core import geometry as se2
from nfisam_ros.core.auto.alternatives import Alternatives
from nfisam_ros.core.auto.linearized import LinearizedGraph, Retired
from nfisam_ros.core.auto.raw_graph import inflated
from nfisam_ros.core.batch.graph import Graph, Solution, Values
from nfisam_ros.core.batch.solutions import REOPENING, Solutions, mirrored
from nfisam_ros.core.factors import Factor
from nfisam_ros.core.factors.base import Replacements
from nfisam_ros.core.factors.odometry import Odometry
from nfisam_ros.core.factors.walk import EPOCH
from nfisam_ros.core.hypotheses.base import Hypothesis, Incumbent, width_for
from nfisam_ros.core.hypotheses.blocked import blocked
from nfisam_ros.core.hypotheses.carried import Carried, carried
from nfisam_ros.core.hypotheses.drift import Drift, drifts, in_epochs, walks
from nfisam_ros.core.hypotheses.moved import Moved, displaced, remounted
from nfisam_ros.core.hypotheses.offsets import WiderOffsets, offsets
from nfisam_ros.core.hypotheses.sideways import Sideways, sideways
from nfisam_ros.core.hypotheses.slips import slips, stretches
from nfisam_ros.core.hypotheses.tails import tails
from nfisam_ros.core.journal import Journal
from nfisam_ros.core.policy import Slip
from nfisam_ros.core.variables import OFFSET, Point, Pose, Variable, Vector

_GROWTH, _SOONEST, _LATEST = 1 / 3, 10, 400  # Between solves: a share of the steps, and bounds.
# The most poses and factors that a solve takes: when it is due, and when the latest ones misfit.
_WHOLE, _RECENT = (800, 8000), (100, 1200)
_FEWEST_POSES, _MOST_BEACONS = 30, 32  # The latter bounds the dense part, in a large map.
_YOUNG = 100  # Steps for which each new beacon brings a solve at once.
_PAUSE = 8  # Steps between solves for an isolated beacon's misfits.
_ROUNDS = 4  # Hypotheses that one solve may adopt.
_BETTER = 3.0  # Nats by which a solution of the same model must beat the estimate to replace it.
_AHEAD = 5  # Steps for which a slip is taken to go on, after the last one that showed.
_SHOWN = 25.0  # Squared sigmas of the ordinary noise from which a slip is reported.
_LARGER = 1.5  # The factor by which it must have grown to be reported again.


@dataclass
class Actions:
    """What a hypothesis may ask of the rest of the solver."""

    exchange: Callable[[Replacements], None]
    held: Callable[[], list[Factor]]  # The factors outside the Gaussian cliques.
    map_again: Callable[[Moved], None]
    reopen: Callable[[Point], None]


class Review:
    """Lets the hypotheses compete, whenever the data have grown by a share or misfit for long."""

    def __init__(
        self,
        linearized: LinearizedGraph,
        alternatives: Alternatives,
        journal: Journal,
        actions: Actions,
    ) -> None:
        self._alternatives = alternatives
        self._linearized, self._journal, self._actions = linearized, journal, actions
        self._last = self._last_recent = -1  # The steps of the latest solves.
        self._epoch = 0  # The step at which the present one began.
        self._has_news = False  # Whether beacons have been added since the whole one.
        self._has_solved = False  # Whether any beacon has been in a whole one.
        self._skidding = 0  # The step up to which new steps start inflated.
        self._spinning: set[Variable] = set()  # Poses whose step may not have been driven.
        self._reported: dict[Pose, float] = {}  # The size of each slip, at its steps' poses.
        self._offset_scale = self._sideways = 1.0
        self._drifts: dict[Vector, float] = {}  # The sigma of each one's change in an epoch.

    def prepared(self, step: Factor) -> Factor:
        """A new step, inflated while a slip may still go on."""
        if not isinstance(step, Odometry):
            return step
        step = step if self._sideways == 1 else step.with_sideways(self._sideways)
        if step.end in self._spinning:
            return step.slipped(step.spin())
        return step.slipped(step.skid()) if self._linearized.step < self._skidding else step

    def suspect(self, poses: Sequence[Pose]) -> None:
        """Inflate the steps to these poses, whether they have been added or not."""
        smoother = self._linearized.smoother
        self._spinning = {*filter(smoother.state.__contains__, self._spinning), *poses}
        steps = [
            f for p in poses for f in smoother.factors_of.get(p, ()) if isinstance(f, Odometry)
        ]
        replacements = {
            step: step.slipped(step.spin())
            for step in steps
            if step.end in poses and not step.slipping
        }
        if replacements:
            with self._journal.attempt("a refit after a slip"), self._linearized.atomic():
                smoother.exchange(replacements)
                smoother.rebuild([step.variables[1] for step in replacements], [], [], {})

    def note_new_beacon(self) -> None:
        """Old measurements have just been linearised, and may show what earlier ones did not."""
        self._has_news = True

    def run_if_due(self, *, final: bool = False) -> None:
        """Solve the whole window, or its latest poses where a slip should be over."""
        step = self._linearized.step
        for vector, sigma in self._drifts.items() if step >= self._epoch + EPOCH else ():
            with self._journal.attempt("a refit of the calibration"), self._linearized.atomic():
                self._end_epochs(vector, [step - 1], sigma)
        wait = min(max(_GROWTH * step, _SOONEST), _LATEST) / (4 if self._has_news else 1)
        wait = 0 if self._has_news and (step < _YOUNG or not self._has_solved) else wait
        if self._linearized.is_real and (final or step - self._last >= wait):
            self._last, self._has_news = step, False
            self._run(whole=True, final=final)
        elif self._last_recent < self._skidding <= step:
            self._run(whole=False)

    def explain(self, *, at_once: bool) -> None:
        """Solve the latest poses, since their measurements misfit."""
        if self._linearized.step - self._last_recent >= (1 if at_once else _PAUSE):
            self._run(whole=False)

    def _run(self, *, whole: bool, final: bool = False) -> None:
        self._last_recent = self._linearized.step
        with self._journal.attempt("the solve from raw factors"):
            if not (poses := self._latest(*(_WHOLE if whole else _RECENT))):
                return
            self._has_solved |= whole
            estimate, present = self._incumbent(poses)
            for _ in range(_ROUNDS):
                found = filter(None, self._hypotheses(present, whole=whole))
                best = max(found, key=lambda each: each.log_odds, default=None)
                if best is None or best.log_odds <= 0:
                    break
                if isinstance(best, Carried):  # The front end starts again from that pose.
                    self._journal.lost = best.pose
                    return
                self._adopt(best)
                estimate, present = self._incumbent(poses)
            if estimate.energy - present.solution.energy > _BETTER:
                self._adopt(Hypothesis(0.0, present.solution))
            self._note_slips(present, final=final)
            if whole and not self._is_on_map:
                self._linearized.tails = tails(present)
                self._test_mirror_image(present)

    def _test_mirror_image(self, present: Incumbent) -> None:
        """Reopen the beacons if the robot may have turned the other way throughout."""
        graph, values = present.solution.graph, present.solution.values
        if not present.steps or any(variable.in_plane for variable in graph.prior.variables):
            return
        image = mirrored(values, Pose(present.steps[0].variables[0]))
        solutions = Solutions(inflated(graph, self._linearized.inflation), [values, image])
        for beacon in solutions.beacons:
            if not isinstance(beacon, Retired) and solutions.odds_elsewhere(beacon) > REOPENING:
                self._actions.reopen(beacon)

    @property
    def _is_on_map(self) -> bool:
        """Whether known beacons have brought a calibration, or tell it."""
        return not self._linearized.has_free_frame() or any(
            f.implied for f in self._linearized.smoother.factors()
        )

    def _latest(self, most_poses: int, most_factors: int) -> list[Pose]:
        """The poses to solve. None if they hear no beacon."""
        poses, beacons, count = list[Pose](), set[Variable](), 0
        for pose in islice(reversed(self._linearized.poses), most_poses):
            own = self._linearized.smoother.factors_of[pose]
            heard = [variable for f in own if f.is_real for variable in f.variables[1:2]]
            beacons.update(variable for variable in heard if isinstance(variable, Point))
            count += len(heard)
            if len(poses) >= _FEWEST_POSES and (
                count > most_factors or len(beacons) > _MOST_BEACONS
            ):
                break
            poses.append(pose)
        return poses if beacons else []

    def _incumbent(self, poses: Sequence[Pose]) -> tuple[Solution, Incumbent]:
        """The estimate as it is, and the best solution of the same model."""
        smoother = self._linearized.smoother
        factors, prior = smoother.top(poses)
        graph = Graph(factors, prior.condensed(factors))
        values = {variable: smoother.state[variable] for variable in graph.variables}
        estimate, present = graph.at(values), Incumbent(graph.solve(values), self._linearized.poses)
        latest = (own.rows[-2 * _AHEAD :] for own in present.sightings.values())
        width = max((width_for(present.solution.errors[rows]) for rows in latest), default=1.0)
        if width > 3 and (other := graph.solve(values, width)).energy < present.solution.energy:
            present = Incumbent(other, present.numbers)
        return estimate, present

    def _hypotheses(self, present: Incumbent, *, whole: bool) -> Iterator[Hypothesis | None]:
        yield from slips(present, self._spinning)
        yield carried(present, self._alternatives.relocalize)
        yield from displaced(present, self._alternatives)
        if whole:
            yield blocked(present)
            yield from remounted(present)
            yield offsets(
                present, self._linearized.smoother.state.beacon_variables, self._offset_scale
            )
            yield sideways(present, self._sideways)
            yield from drifts(present, self._drifts)

    def _adopt(self, winner: Hypothesis) -> None:
        smoother = self._linearized.smoother
        values = winner.solution.graph.prior.completed(winner.solution.values)
        with self._linearized.atomic():
            self._actions.exchange(winner.replacements)
            changed = smoother.move_to({v: x for v, x in values.items() if v in smoother.state})
            if isinstance(winner, WiderOffsets):
                self._offset_scale, changed = winner.scale, [*changed, *winner.priors]
                for beacon, rows in winner.priors.items():
                    smoother.state.set_offset_prior(beacon, rows[OFFSET])
            if isinstance(winner, Sideways):
                self._sideways = self._journal.findings["sideways"] = winner.scale
            if isinstance(winner, Drift):
                self._drifts[winner.vector] = self._journal.findings[winner.vector] = winner.sigma
                if winner.ends:
                    self._end_epochs(winner.vector, winner.ends, winner.sigma, values, changed)
                    return
            if isinstance(winner, Moved):
                self._actions.map_again(winner)
                smoother.rebuild(changed, [], [], {})
            else:
                smoother.rebuild(changed, [], winner.removed, {})

    def _end_epochs(
        self,
        vector: Vector,
        ends: Sequence[int],
        sigma: float,
        values: Values | None = None,
        changed: Sequence[Variable] = (),
    ) -> None:
        """Hand a vector's factors up to these steps over to copies of it."""
        linearized, smoother = self._linearized, self._linearized.smoother
        for past in map(vector.until, ends):
            linearized.place(past, values[past] if values else smoother.state[vector])
        linearized.archive.rename(vector, vector.until(ends[0]))
        replacements = in_epochs(smoother.factors_of[vector], vector, ends, linearized.poses)
        smoother.rebuild(
            changed, [*replacements.values(), *walks(vector, ends, sigma)], replacements, {}
        )
        self._actions.exchange(
            replacements | in_epochs(self._actions.held(), vector, ends, linearized.poses)
        )
        self._epoch = linearized.step

    def _note_slips(self, present: Incumbent, *, final: bool) -> None:
        """Report each slip once it is over, and again if it turns out far larger."""
        now, reported = self._linearized.step, self._reported
        self._reported = {pose: size for pose, size in reported.items() if pose in present.numbers}
        for own in stretches(present.slipping):
            if not final and present.step_numbers[own][-1] > now - _AHEAD + 1:
                self._skidding = now + _AHEAD
                continue
            run, offs = present.steps[own], present.excesses(own)
            noise = np.sum([step.covariance - step.slippage for step in run], 0)
            square = offs.sum(0) @ np.linalg.solve(noise, offs.sum(0))
            metres = float(np.linalg.norm(se2.position_of(offs), axis=1).sum())
            turn, driven = abs(float(offs[:, 2].sum())), sum(math.hypot(*step.way) for step in run)
            before = max(reported.get(step.end, 0.0) for step in run)
            if square > _SHOWN and metres + turn > _LARGER * before:
                self._reported.update((step.end, metres + turn) for step in run)
                self._journal.slips.append(
                    Slip(run[0].variables[0], run[-1].end, metres, turn, driven)
                )

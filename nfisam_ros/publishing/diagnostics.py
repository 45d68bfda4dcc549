"""The diagnostics, the trust and the status, as far as a solution tells them."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from nfisam_ros.core.results import Update
from nfisam_ros.frontend.ids import in_order
from nfisam_ros.frontend.snapshot import Counts, Snapshot
from nfisam_ros.publishing.messages import Messages
from nfisam_ros.publishing.solution import Solution

MAX_ASSOCIATIONS = 5  # The newest. More would crowd the diagnostics.
MAX_LISTED = 8
NO_UPDATE = Update(0.0, 0, 0)


class Part(NamedTuple):
    """One status of the diagnostics."""

    name: str
    trouble: str
    otherwise: str  # Its message if there is no trouble.
    values: Mapping[str, object] = {}
    has_failed: bool = False

    def message(self, messages: Messages, owner: str) -> Any:
        """The `owner` is a node's or a track's full name."""
        kind, pair = messages.types.DiagnosticStatus, messages.types.KeyValue
        return kind(
            level=kind.ERROR if self.has_failed else kind.WARN if self.trouble else kind.OK,
            name=f"{owner[1:]}: {self.name}",
            message=self.trouble or self.otherwise,
            hardware_id=owner,
            values=[
                pair(key=key, value=f"{value:.3f}" if isinstance(value, float) else str(value))
                for key, value in self.values.items()
            ],
        )


def trust(state: Solution, distrust: str) -> Part:
    return Part("trust", distrust, "tracking", _frame(state), bool(state.error))


def common_distrust(distrusts: Mapping[str, str]) -> str:
    """A lone track's. A team is distrusted while any of its tracks is."""
    own = [name for name, distrust in distrusts.items() if distrust]
    if len(own) > 1:
        return f"{len(own)} tracks are not trusted: {', '.join(own[:MAX_LISTED])}"
    text = "".join(f"{name}: " * bool(name) + distrusts[name] for name in own)
    return text if distrusts else "no robot or tag has appeared; check robots and tags"


def solver(state: Solution, distrust: str, queued: int = 0, lag: float = 0.0) -> Part:
    update = state.update or NO_UPDATE
    distrust = f"failed: {state.error}" if state.error else distrust
    values = {
        "state": state.phase(trusted=not distrust).name.lower(),
        **_frame(state),
        "queued": queued,
        "lag (s)": lag,
        "update (s)": update.seconds,
        "flow cliques": update.flow_cliques,
        "affine cliques": update.affine_cliques,
    }
    return Part("solver", distrust, "tracking", values, bool(state.error))


def counted(name: str, counts: Counts, trouble: str = "", more: Mapping[str, object] = {}) -> Part:
    """That of one input."""
    values = {"received": counts.received, "used": counts.used, "waiting": counts.waiting}
    values |= {f"dropped: {cause}": count for cause, count in counts.dropped.items()}
    return Part(name, trouble, "ok", {**more, **values})


def calibration(snapshot: Snapshot) -> Part:
    terms = dict(snapshot.calibration)
    for beacon in in_order(snapshot.beacon_terms):
        terms.update({f"{n}: {beacon}": t for n, t in snapshot.beacon_terms[beacon].items()})
    values = {name: f"{term.value:.5g} +- {term.sigma:.2g}" for name, term in terms.items()}
    values.update({name: f"{sigma:.2g}" for name, sigma in snapshot.noise.items()})
    return Part("calibration", "", "ok", values)


def beacons(snapshot: Snapshot) -> Part:
    own = snapshot.beacons
    unresolved = in_order(name for name in own if not own[name].resolved)
    values: dict[str, object] = {
        "resolved": len(own) - len(unresolved),
        "unresolved": len(unresolved),
        **{f"unresolved: {name}": own[name].advice for name in unresolved},
    }
    for name in in_order(snapshot.fits):
        values[f"last heard: {name}"], values[f"residual (m): {name}"] = snapshot.fits[name]
    for each in snapshot.associations[-MAX_ASSOCIATIONS:]:
        likely = (f"{name} {p:.2f}" for name, p in each.probabilities.items() if p >= 0.005)
        values[f"no id: {each.metres:.2f} m at {each.pose}"] = ", ".join(likely)
    summary = f"{values['resolved']} of {len(own)} resolved"
    return Part("beacons", summary if unresolved else "", summary, values)


def warnings(recent: Sequence[str]) -> Part:
    values = {str(number): text for number, text in enumerate(recent, 1)}
    return Part("warnings", recent[-1] if recent else "", "none", values)


def status(
    messages: Messages,
    header: Any,
    state: Solution,
    distrust: str,
    queued: int = 0,
    lag: float = 0.0,
) -> Any:
    """The package's own message."""
    update = state.update or NO_UPDATE
    message = messages.types.Status(
        header=header,
        state=int(state.phase(trusted=not distrust)),
        error=state.error,
        queued=queued,
        lag_seconds=lag,
        update_seconds=float(update.seconds),
        flow_cliques=int(update.flow_cliques),
        affine_cliques=int(update.affine_cliques),
    )
    if snapshot := state.snapshot:
        message.beacons = len(snapshot.beacons)
        message.resolved_beacons = sum(bool(b.resolved) for b in snapshot.beacons.values())
        message.odometry_received = int(snapshot.odometry.received)
        message.ranges_received = int(snapshot.ranges.received)
        message.ranges_used = int(snapshot.ranges.used)
        message.ranges_dropped = int(sum(snapshot.ranges.dropped.values()))
    return message


def _frame(state: Solution) -> dict[str, object]:
    poses = filter(None, [state.pose, *state.poses.values()])
    stamps = (float(pose.frame_fixed) for pose in poses if pose.frame_fixed is not None)
    return {"frame fixed": next(stamps, "no")}

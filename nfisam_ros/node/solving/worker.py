"""The one thread that owns the mapper."""

import gc
import time
import traceback
from collections.abc import Callable
from dataclasses import replace
from threading import Event, Thread

from nfisam_ros.core.geometry import Array
from nfisam_ros.core.journal import Journal
from nfisam_ros.core.results import Update
from nfisam_ros.core.warm_up import load_networks, warm_up
from nfisam_ros.errors import InputError
from nfisam_ros.frontend.mappers import AnyMapper, feed, make_mapper, names_of, own_mapper, pose_of
from nfisam_ros.frontend.maps.alignment import has_changed
from nfisam_ros.frontend.maps.saved import SavedMap
from nfisam_ros.frontend.tally import Warnings
from nfisam_ros.frontend.team.mapper import TeamMapper
from nfisam_ros.io.maps.saved_map import parse_map
from nfisam_ros.io.maps.store import MapStore
from nfisam_ros.node.log import Log
from nfisam_ros.node.solving.inbox import Command, Delivery, Inbox
from nfisam_ros.node.solving.map_files import MapFiles
from nfisam_ros.publishing.solution import Solution, in_reach
from nfisam_ros.settings import Settings

ROUND_SECONDS = 0.02  # Waking for every reading would only fight the callbacks for the GIL.
CHORE_SHARE = 0.2  # The most that each kind of chore may take of the worker's time.
NOTING_SECONDS, NOTING_SHARE = 1.0, 0.05  # Of having a map ready for an exit that cannot wait.


class Chore:
    """Work that is owed after a change, at most once a period, and less often if it is slow."""

    def __init__(
        self, action: Callable[[], None], period: float, share: float = CHORE_SHARE
    ) -> None:
        self._action, self._period, self._share = action, period, share
        self._next = 0.0
        self.owed = True

    def hurry(self) -> None:
        self.owed, self._next = True, 0.0

    def run_if_due(self) -> None:
        start = time.monotonic()
        if self.owed and start >= self._next:
            self.owed = False
            try:
                self._action()
            finally:
                self._next = start + max(self._period, (time.monotonic() - start) / self._share)


class Worker:
    """Other threads fill `inbox`, read `state` and set `samples_wanted`.

    The methods that return text are commands: pass them to `inbox.ask`.
    """

    def __init__(self, settings: Settings, files: MapFiles, log: Log) -> None:
        self.inbox = Inbox(settings.queue_size)
        self.samples_wanted = False
        self._settings, self._files, self._log = settings, files, log
        first = files.first_map(will_save=not settings.localize_only)
        self.awaits_map = bool(settings.map_topic) and first is None
        self._mapper = make_mapper(Settings() if self.awaits_map else settings, first)
        self.given = self._mapper.saved_map()  # What is known at the start.
        self.state = Solution(saved=None if self.awaits_map else self.given)
        self.has_restarted = False
        self._showing = Chore(self._show, 1 / settings.publish_rate)
        self._sampling = Chore(self._sample, 1 / settings.sample_rate)
        self._noting = Chore(self._note_map, NOTING_SECONDS, NOTING_SHARE)
        self._saving = Chore(self._save_unasked, settings.save_period)
        self._learnt: SavedMap | None = None  # What to write if this run ends now.
        self._troubles = Warnings()
        self._stop = Event()
        self._thread = Thread(target=self._run, name="worker", daemon=True)

    def start(self) -> None:
        self._thread.start()

    def stop(self, timeout: float) -> None:
        """Save the map, as it was last noted if the worker is still busy by then."""
        self._stop.set()
        self._thread.join(timeout)
        self._keep(last=True)

    def reset(self) -> str:
        self._restart(self.state.saved if self._settings.map_topic else None, MapStore())
        return "started a new map"

    def load(self) -> str:
        self._note_map_at_last()
        self._keep()  # First, since it may be the same file.
        saved, store = self._files.read()
        self._restart(saved, store)
        return f"loaded {len(saved.beacons)} beacons"

    def adopt(self, text: str) -> str:
        """Take the map that another node has published, if it is news."""
        saved, old = parse_map(text, self._settings.map_topic), self.state.saved
        if not saved.placed or not (self.awaits_map or old is None or has_changed(old, saved)):
            return ""
        if self.awaits_map or old is None or (old.floor is None) != (saved.floor is None):
            self._restart(saved, MapStore())
        else:
            self._sound_mapper().adopt(saved)
            self.state = replace(self.state, saved=saved)
            self._show_afresh()
        return f"took a map of {len(saved.placed)} beacons from {self._settings.map_topic}"

    def save(self) -> str:
        return self._files.save(self._sound_mapper().saved_map())

    def keep(self) -> str:
        """Save as at the end of a run, and go on."""
        self._note_map_at_last()
        self._keep(last=True)
        return "kept the map"

    def check(self) -> str:
        """Like any command, this is answered only once the solver has loaded."""
        self._sound_mapper()
        return "the solver is ready"

    def finish(self) -> str:
        self._note(self._sound_mapper().finish())
        self._show_afresh()
        return "used every reading and converged"

    def forget(self, beacon: str) -> str:
        if not self._sound_mapper().forget(beacon):
            raise InputError(f"the map has no beacon {beacon!r}")
        self._show_afresh()
        return f"forgot beacon {beacon!r}"

    def set_pose(self, pose: Array, covariance: Array, track: str = "") -> str:
        if isinstance(mapper := self._sound_mapper(), TeamMapper):
            mapper.set_pose(track, pose, covariance)
        else:
            mapper.set_pose(pose, covariance)
        self._show_afresh()
        return "took the pose x {:.2f} m, y {:.2f} m, yaw {:.2f} rad".format(*pose)

    def _run(self) -> None:
        self._guard(self._warm_up)
        while not self._stop.wait(ROUND_SECONDS):
            self._guard(self._round)
        self._note_map_at_last()

    def _warm_up(self) -> None:
        # Both hold the GIL for long, so they come before the pose depends on the map. No other
        # thread may use scipy meanwhile, since that fails if it finds torch half loaded.
        warm_up()
        if self._settings.mode == "paper":
            load_networks()
        # A full collection would walk all of numba's objects, and stall the callbacks.
        gc.collect()
        gc.freeze()
        self._show()
        self._log.info("ready")

    def _round(self) -> None:
        delivery = self.inbox.take()
        self._feed(delivery)
        if self.state.error:
            return
        if delivery.items or delivery.dropped:
            self._showing.owed = True
            self._note(self._mapper.update())
        self._attempt(self._showing, "showing the map")
        if self.samples_wanted:
            self._attempt(self._sampling, "sampling")
        if self._settings.save_period:
            self._attempt(self._saving, "saving the map")
        self._attempt(self._noting, "noting the map")

    def _attempt(self, chore: Chore, what: str) -> None:
        """A chore only reads the map, so its failure leaves the map and TF as they are."""
        journal = Journal()
        with journal.attempt(what):
            chore.run_if_due()
        for text in journal.warnings:
            chore.owed = True
            if self._troubles.due(what):
                self._log.warn(text)

    def _feed(self, delivery: Delivery) -> None:
        for (track, kind, cause), count in delivery.dropped.items():
            if own := own_mapper(self._mapper, track):
                own.front_end.drop_unread(cause, count, kind=kind)
        for item in delivery.items:
            if isinstance(item, Command):
                self._obey(item)
            elif not (self.state.error or self.awaits_map):
                # Guarded one by one, so that the commands behind it still get their answers.
                self._guard(feed, self._mapper, item)

    def _obey(self, command: Command) -> None:
        try:
            command.done.set_result(command.action())
        except InputError as error:
            command.done.set_exception(error)
        except Exception as error:
            self._fail(error)
            command.done.set_exception(error)

    def _note(self, update: Update | None) -> None:
        for warning in self._mapper.take_warnings():
            self._log.warn(warning)
        self._show_poses()
        self.state = replace(self.state, update=update or self.state.update)
        for ended in self._mapper.take_ended_maps():
            if isinstance(self._mapper, TeamMapper):  # The map that goes on is the site's.
                self._learnt = None
                self._files.keep_apart(ended, "the map starts afresh, so the old one")
            else:
                self._learnt = ended
                self._end_run()
        if update:
            self._sampling.owed = self._saving.owed = self._noting.owed = True
            if update.resolved:
                self._saving.hurry()

    def _show(self) -> None:
        heard = in_reach([*self.state.residuals, *self._mapper.take_residuals()])
        snapshot = self._mapper.snapshot()
        self._show_poses()
        self.state = replace(self.state, snapshot=snapshot, residuals=heard)

    def _show_poses(self) -> None:
        poses = {name: pose_of(self._mapper, name) for name in names_of(self._mapper)}
        self.state = replace(self.state, pose=poses.pop("", None), poses=poses)

    def _show_afresh(self) -> None:
        self.state = replace(self.state, sampled=None)
        self._sampling.hurry()
        self._saving.owed = self._noting.owed = True
        self._show()

    def _sample(self) -> None:
        sampled = self._mapper.snapshot(self._settings.samples, self._settings.cloud_poses)
        self.state = replace(self.state, sampled=sampled)

    def _note_map(self) -> None:
        saved = self._mapper.saved_map() if self._mapper.has_learnt else None
        self._learnt = saved if saved and saved.beacons else None
        self.state = replace(self.state, saved=self._learnt or self.state.saved)

    def _note_map_at_last(self) -> None:
        if not self.state.error:
            self._noting.hurry()
            self._attempt(self._noting, "noting the map")
            if isinstance(self._mapper, TeamMapper):
                self._guard(self._keep_unjoined, self._mapper)

    def _keep_unjoined(self, team: TeamMapper) -> None:
        for name, saved in team.unjoined_maps().items():
            self._files.keep_apart(saved, f"{name} has not joined the map, so its own")

    def _save_unasked(self) -> None:
        self._note_map()
        self._keep()

    def _keep(self, *, last: bool = False) -> None:
        if saved := self._learnt:
            self._files.keep(saved, last=last)

    def _end_run(self, store: MapStore | None = None) -> None:
        self._keep(last=True)
        self._learnt = None
        self._files.begin(store)

    def _restart(self, saved: SavedMap | None, store: MapStore) -> None:
        mapper = make_mapper(self._settings, saved)  # If that is refused, this run goes on.
        self._note_map_at_last()
        self._end_run(store)
        self._mapper, self.awaits_map = mapper, False
        self.state, self.has_restarted = Solution(saved=saved), True
        self._show_afresh()

    def _sound_mapper(self) -> AnyMapper:
        if self.state.error:
            raise InputError(f"the solver has failed ({self.state.error}); call reset or load_map")
        return self._mapper

    def _guard(self, action: Callable[..., None], *arguments: object) -> None:
        try:
            action(*arguments)
        except Exception as error:
            self._fail(error)

    def _fail(self, error: Exception) -> None:
        self.state = Solution(error=f"{type(error).__name__}: {error}", saved=self.state.saved)
        self._keep(last=True)
        self._log.error(
            "the solver failed, so the pose, TF and the map are no longer published; "
            f"call reset or load_map to go on\n{traceback.format_exc()}"
        )

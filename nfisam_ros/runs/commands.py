"""What each command does with its options. Each returns the lines to print at the end."""

import gc
from argparse import Namespace
from collections.abc import Callable, Iterable, Iterator
from contextlib import nullcontext
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path

from nfisam_ros.core.warm_up import warm_up
from nfisam_ros.frontend.mappers import AnyMapper, make_mapper, names_of
from nfisam_ros.frontend.readings import Addressed, Reading
from nfisam_ros.frontend.team.mapper import TeamMapper
from nfisam_ros.frontend.team.roster import is_team
from nfisam_ros.io.graphs.graph import read_graph
from nfisam_ros.io.graphs.robots import team_rows
from nfisam_ros.io.logs.names import WITH_TRUTH
from nfisam_ros.io.logs.opening import lacks_odometry
from nfisam_ros.io.logs.teams import check_namespaces, open_any, with_tracks
from nfisam_ros.io.maps.saved_map import read_map
from nfisam_ros.io.maps.store import MapStore
from nfisam_ros.io.maps.survey_file import survey_text
from nfisam_ros.io.params import read_params
from nfisam_ros.io.results.files import robot_file, staging_in
from nfisam_ros.library.solver import Solver
from nfisam_ros.runs import map_commands
from nfisam_ros.runs.console import Console
from nfisam_ros.runs.outcome import Outcome
from nfisam_ros.runs.outputs import (
    FILES,
    ONLINE,
    PAGE,
    PUBLISHED,
    SURVEY,
    TRUST,
    Request,
    write_results,
)
from nfisam_ros.runs.replay import WINDOW, replay
from nfisam_ros.runs.solve import solve
from nfisam_ros.settings import Settings
from nfisam_ros.settings.load import is_setting, make_settings, parse_assignments


def _solve(options: Namespace, console: Console) -> list[str]:
    settings = _settings(options)
    graph = read_graph(options.source)
    steps = graph.steps(options.until)
    used = {name: getattr(settings, name) for name in vars(options) if is_setting(name)}
    request = Request("solve", options.source, used, options.out, options.truth)
    request.check([PAGE] * options.report + [*map(robot_file, team_rows(graph.poses))])
    _warm_up(console)
    solver = Solver(settings.mode, settings.seed)
    outcome = solve(graph, steps, solver, settings, console, history=options.report)
    return write_results(request, outcome, console)


def _replay(options: Namespace, console: Console) -> list[str]:
    settings = with_tracks(options.source, _settings(options, window=WINDOW))
    if not is_team(settings) and settings.use_odometry and lacks_odometry(options.source, settings):
        console.say("note: the log has no odometry, so it is taken for a tag's")
        settings = replace(settings, use_odometry=False)
    if options.mcap:
        check_namespaces(settings)
    store = MapStore()
    mapper = make_mapper(settings, store.read(options.load_map) if options.load_map else None)
    readings = open_any(options.source, settings, console.warn)
    truth = options.truth or (options.source if options.source in WITH_TRUTH else None)
    request = Request("replay", options.source, asdict(settings), options.out, truth)
    names = [robot_file(n, own) for n in names_of(mapper) for own in (FILES[1], ONLINE, TRUST)]
    names += [SURVEY] + [PAGE] * options.report + [PUBLISHED] * options.mcap
    request.check(names, [options.params, options.load_map], options.save_map)
    _warm_up(console)
    run = partial(replay, readings, mapper, settings.samples, console, history=options.report)
    with staging_in(options.out) if options.mcap else nullcontext() as scratch:
        outcome = _recorded(run, mapper, scratch) if scratch else run()
        try:
            return write_results(request, outcome, console)
        finally:
            # A truth that cannot be used must not cost the map.
            if options.save_map and outcome.saved:
                _keep_other_maps(mapper, store, options.save_map, console)
                map_commands.save_map(store, options.save_map, outcome.saved, console)


def _recorded(run: Callable[..., Outcome], mapper: AnyMapper, scratch: Path) -> Outcome:
    from nfisam_ros.io.bags.recorder import Recorder  # Only bags pay for loading rosbags.
    from nfisam_ros.runs.recording import Recording

    with Recorder(scratch / "bag") as recorder:
        return replace(run(recording=Recording(recorder, mapper)), published=recorder.file)


def _keep_other_maps(mapper: AnyMapper, store: MapStore, file: Path, console: Console) -> None:
    for ended in mapper.take_ended_maps():
        path = store.afresh().keep_beside(file, ended)
        console.say(f"note: a map that was given up on the way is kept as {path}")
    for name, own in mapper.unjoined_maps().items() if isinstance(mapper, TeamMapper) else ():
        path = store.afresh().keep_beside(file, own)
        console.say(f"note: {name} has not joined the map, so its own is kept as {path}")


def _export(options: Namespace, console: Console) -> list[str]:
    from nfisam_ros.io.bags.export import export_bag  # Only bags pay for loading rosbags.

    check_namespaces(settings := with_tracks(options.source, _settings(options)))
    readings = open_any(options.source, settings, console.warn)
    count = export_bag(_counted(readings, console), options.out, options.storage, console.warn)
    return [f"wrote {count} messages to {options.out}"]


def _survey(options: Namespace, console: Console) -> list[str]:
    return survey_text(read_map(options.source), options.frame or ()).splitlines()


def _counted(
    readings: Iterable[Reading | Addressed], console: Console
) -> Iterator[Reading | Addressed]:
    for count, reading in enumerate(readings):
        if count % 1000 == 999 and console.due():
            console.progress(f"{count + 1} messages read")
        yield reading


def _settings(options: Namespace, **defaults: object) -> Settings:
    """From weakest to strongest: the defaults, `--params`, `--set` and the named options."""
    given = {name: value for name, value in vars(options).items() if value is not None}
    values = {
        **defaults,
        **(read_params(given["params"]) if "params" in given else {}),
        **parse_assignments(given.get("assignments", [])),
        **{name: value for name, value in given.items() if is_setting(name)},
    }
    return make_settings(values, "the command line")


def _warm_up(console: Console) -> None:
    """Compiling and importing must not count as the first update's time."""
    console.hint("loading the solver; the first run also compiles it")
    with console.leaving_on_interrupt():
        warm_up()
    gc.freeze()  # Or each full collection, and the exit, would walk all of numba's objects.


COMMANDS = {
    "solve": _solve,
    "replay": _replay,
    "export": _export,
    "survey": _survey,
    "map": map_commands.run,
}

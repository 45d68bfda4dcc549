"""The `nfisam_node` process."""

import os
import signal
import sys
from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory
from threading import Event

from nfisam_ros.errors import InputError

# A callback waits this long for the GIL, several times over, while the worker runs Python code.
SWITCH_SECONDS = 0.0005
ENDING = signal.SIGHUP, signal.SIGQUIT, signal.SIGUSR1, signal.SIGUSR2, signal.SIGXCPU
NO_ROS = "source your ROS 2 distribution, or on x86-64 install nfisam_ros with its `ros` extra"
USAGE = """usage: nfisam_node [--ros-args] [--params-file FILE] [-p NAME:=VALUE] [-r FROM:=TO]

Range SLAM as a ROS 2 node. Options follow --ros-args. Copy config/robot.yaml to start a
parameter file; docs/parameters.md lists every parameter."""


def main() -> None:
    if {"-h", "--help"} & set(sys.argv):
        print(USAGE)
        return
    sys.setswitchinterval(SWITCH_SECONDS)
    run_process("nfisam_node", _spin)


def run_process(name: str, run: Callable[[], None]) -> None:
    """Run a ROS program and exit: with 0 after Ctrl-C, or with 2 and one line on bad input."""
    on_interrupt(lambda: os._exit(0))
    code = 0
    try:
        _initialise()
        run()
    except InputError as error:
        print(f"{name}: {error}", file=sys.stderr)
        code = 2
    sys.stdout.flush()
    sys.stderr.flush()
    # The worker may be deep in a compiled kernel, so the interpreter cannot be taken down safely.
    os._exit(code)


def on_interrupt(action: Callable[[], None]) -> None:
    """For each signal that would end the process. `nohup` may have one ignored."""
    for number in (signal.SIGINT, signal.SIGTERM, *filter(_is_heeded, ENDING)):
        signal.signal(number, lambda *_: action())


def _is_heeded(number: int) -> bool:
    return signal.getsignal(number) != signal.SIG_IGN


def _initialise() -> None:
    try:
        import rclpy
        from rclpy.signals import SignalHandlerOptions
    except ImportError as error:
        raise InputError(f"{error}; {NO_ROS}") from None
    from nfisam_ros.node.params_files import tolerant_copies

    with TemporaryDirectory() as folder:
        copies = tolerant_copies(sys.argv, Path(folder))
        arguments = [copies.get(word, word) for word in sys.argv]
        try:
            # rclpy's own handler would close the context while the node still has a map to save.
            rclpy.init(args=arguments, signal_handler_options=SignalHandlerOptions.NO)
        except RuntimeError as error:
            cause = " ".join(str(error).split())
            for path, copy in copies.items():
                cause = cause.replace(copy, path)
            raise InputError(cause) from None


def _spin() -> None:
    import rclpy
    from rclpy.executors import ExternalShutdownException, SingleThreadedExecutor

    from nfisam_ros.node.slam import SlamNode

    try:
        node = SlamNode()
        executor = SingleThreadedExecutor()
        executor.add_node(node)
        interrupted = Event()
        on_interrupt(interrupted.set)
        node.start()
        try:
            while not interrupted.is_set():
                executor.spin_once(timeout_sec=0.1)
        except ExternalShutdownException:
            pass
        finally:
            node.stop()
    finally:
        rclpy.try_shutdown()

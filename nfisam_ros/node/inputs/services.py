"""Requests from outside: the services and the initial pose. The worker carries them out."""

from collections.abc import Callable
from concurrent.futures import Future
from functools import partial
from typing import Any

import numpy as np
import rclpy.task
from geometry_msgs.msg import PoseWithCovarianceStamped
from rclpy.callback_groups import ReentrantCallbackGroup
from rclpy.node import Node
from std_msgs.msg import String
from std_srvs.srv import Trigger

from nfisam_ros.io.messages.readings import odometry_reading
from nfisam_ros.node import optional
from nfisam_ros.node.log import Log
from nfisam_ros.node.outputs.map import LATCHED
from nfisam_ros.node.scope import Scope
from nfisam_ros.node.solving.worker import Worker
from nfisam_ros.publishing.messages import AXES
from nfisam_ros.settings import Settings


async def wait_for(node: Node, done: Future[str]) -> None:
    """Suspend a callback of a reentrant group until the worker has answered."""
    executor = node.executor
    assert executor is not None
    answered: Any = rclpy.task.Future(executor=executor)
    # As a task, so that it runs on the executor's thread and wakes it.
    done.add_done_callback(lambda _: executor.create_task(answered.set_result, None))
    await answered


class Services:
    """A service answers once the worker is done, and the other callbacks go on meanwhile."""

    def __init__(self, node: Node, settings: Settings, worker: Worker, log: Log) -> None:
        self._node, self._settings, self._worker, self._log = node, settings, worker, log
        # In the default group, a service that awaits would hold up every other callback.
        self._group = ReentrantCallbackGroup()
        self._offer(Trigger, "~/reset", lambda _: worker.reset())
        self._offer(Trigger, "~/save_map", lambda _: worker.save())
        self._offer(Trigger, "~/load_map", lambda _: worker.load())
        self._offer(Trigger, "~/finish", lambda _: worker.finish())
        if optional.ForgetBeacon:
            self._offer(optional.ForgetBeacon, "~/forget_beacon", lambda r: worker.forget(r.beacon))
        node.create_subscription(String, "~/forget_beacon", self._on_forget, 10)
        if settings.map_topic:
            node.create_subscription(String, settings.map_topic, self._on_map, LATCHED)

    def take_initial_poses(self, scope: Scope) -> None:
        """Subscribe to a robot's."""
        topic, callback = scope.topic("initialpose"), partial(self._on_pose, scope.track)
        self._node.create_subscription(PoseWithCovarianceStamped, topic, callback, 10)

    def _offer(self, kind: Any, name: str, action: Callable[[Any], str]) -> None:
        async def serve(request: Any, response: Any) -> Any:
            done = self._ask(partial(action, request))
            await wait_for(self._node, done)
            response.success = done.exception() is None
            response.message = str(done.exception() or done.result())
            return response

        self._node.create_service(kind, name, serve, callback_group=self._group)

    def _ask(self, action: Callable[[], str]) -> Future[str]:
        done = self._worker.inbox.ask(action)
        done.add_done_callback(self._report)
        return done

    def _report(self, done: Future[str]) -> None:
        if done.exception():
            self._log.warn(str(done.exception()))
        elif done.result():
            self._log.info(done.result())

    def _on_forget(self, message: String) -> None:
        self._ask(partial(self._worker.forget, message.data))

    def _on_map(self, message: String) -> None:
        self._ask(partial(self._worker.adopt, message.data))

    def _on_pose(self, track: str, message: PoseWithCovarianceStamped) -> None:
        frame, map_frame = message.header.frame_id.lstrip("/"), self._settings.map_frame
        reading = odometry_reading(message, None)
        full = np.reshape(message.pose.covariance, (6, 6))
        # RViz's tool is planar: it gives no z, and no variance for it.
        axes = AXES[: 3 + bool(reading.z or full[2, 2] > 0)]
        pose = np.array([reading.x, reading.y, reading.yaw, reading.z])[: len(axes)]
        if frame not in ("", map_frame):
            self._log.warn(f"ignored an initial pose in frame {frame!r}; give it in {map_frame!r}")
        elif not np.isfinite(pose).all():
            self._log.warn("ignored an initial pose with a NaN or with a quaternion of zeros")
        else:
            covariance = full[np.ix_(axes, axes)]
            self._ask(partial(self._worker.set_pose, pose, (covariance + covariance.T) / 2, track))

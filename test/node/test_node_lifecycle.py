"""The managed node, given the calls that Nav2's lifecycle manager makes."""

import os

from ros_rig import BEACONS, LOOP, Rig, assert_mapped

# isort: split
from geometry_msgs.msg import PoseWithCovarianceStamped
from lifecycle_msgs.msg import State, Transition, TransitionEvent
from lifecycle_msgs.srv import ChangeState, GetAvailableTransitions, GetState
from nav_msgs.msg import Odometry, Path

from nfisam_ros.io.maps.saved_map import read_map
from nfisam_ros.node import optional
from nfisam_ros.node.outputs.map import LATCHED

READINGS = list(LOOP.readings())


def change(rig, name):
    """By id alone, as the manager asks. Returns the success and the state afterwards."""
    transition = Transition(id=getattr(Transition, f"TRANSITION_{name}"))
    answer = rig.call("change_state", ChangeState, transition=transition)
    state = rig.call("get_state", GetState).current_state
    assert state.id == getattr(State, f"PRIMARY_STATE_{state.label.upper()}")
    return answer.success, state.label


def test_it_publishes_only_while_active_and_no_transition_loses_the_map(tmp_path):
    """TF, the beacon map and the bond are checked where their types are built."""
    built = optional.TFMessage and optional.BeaconMap and optional.BondStatus
    assert built or not os.environ.get("NFISAM_WORKSPACE")
    file = tmp_path / "map.json"
    with Rig(tmp_path, managed=True, save_file=str(file), save_period=0, publish_rate=10) as rig:
        events = rig.listen("nfisam/transition_event", TransitionEvent)
        kinds = {"pose": PoseWithCovarianceStamped, "odometry": Odometry, "path": Path}
        outputs = [rig.listen(f"nfisam/{topic}", kind) for topic, kind in kinds.items()]
        if built:
            beats = rig.listen("bond", optional.BondStatus)
            maps = rig.listen("nfisam/beacon_map", optional.BeaconMap, LATCHED)
            outputs += [beats, maps, rig.listen("/tf", optional.TFMessage)]
        # After a respawn, the manager deactivates a node that was never active.
        assert change(rig, "DEACTIVATE") == (False, "unconfigured")
        assert change(rig, "CONFIGURE") == (True, "inactive")
        rig.wait_for_log("the node is inactive")
        assert rig.log.index("ready") < rig.log.index("the node is inactive")
        rig.with_player().play(READINGS[:100])
        rig.wait_for_trouble("solver", "the node is not active")
        rig.settle()
        assert not any(outputs) and not file.exists()

        assert change(rig, "ACTIVATE") == (True, "active")
        rig.play(READINGS[100:-100])
        rig.wait(lambda: all(outputs), "every output")
        rig.settle()
        assert change(rig, "DEACTIVATE") == (True, "inactive")
        assert set(read_map(file).beacons) == set(BEACONS)
        if built:
            rig.wait(lambda: not beats[-1].active, "the end of the bond")
            assert len(beats) > 2 and all(each.active for each in beats[:-1])
            assert len({(each.id, each.instance_id) for each in beats}) == 1
            assert beats[0].id == "nfisam" and beats[0].instance_id

        rig.refresh()
        counts, saved = [len(each) for each in outputs], file.read_bytes()
        rig.play(READINGS[-100:])
        rig.finish()
        assert change(rig, "CLEANUP") == (True, "unconfigured")
        assert [len(each) for each in outputs] == counts and file.read_bytes() != saved

        assert change(rig, "CONFIGURE") == (True, "inactive")
        assert change(rig, "ACTIVATE") == (True, "active")
        rig.wait(lambda: len(outputs[2]) > counts[2], "the path again")
        if built:
            rig.wait(lambda: beats[-1].active, "a new bond")
        assert_mapped(rig.outcome().beacons)

        # As `ros2 lifecycle set` asks.
        listed = rig.call("get_available_transitions", GetAvailableTransitions)
        named = {each.transition.label: each.transition for each in listed.available_transitions}
        assert set(named) == {"deactivate", "shutdown"}
        saves = rig.log.count("saved 3 beacons")
        assert rig.call("change_state", ChangeState, transition=named["shutdown"]).success
        assert rig.log.count("saved 3 beacons") == saves + 1
        assert change(rig, "CONFIGURE") == (False, "finalized")
        rig.wait(lambda: events[-1].goal_state.label == "finalized", "the last event")
        assert [each.goal_state.label for each in events[:2]] == ["configuring", "inactive"]
        assert rig.interrupt() == 0
    assert all(beacon.resolved for beacon in read_map(file).beacons.values())

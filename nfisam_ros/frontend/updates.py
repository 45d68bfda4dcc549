"""One record for several updates."""

import time
from dataclasses import replace

from nfisam_ros.core.results import Update
from nfisam_ros.frontend.maps.known import beacon_id


def merged(records: list[Update], started: float) -> Update:
    """They began at the `time.perf_counter` of `started`."""
    return Update(
        time.perf_counter() - started,
        sum(record.flow_cliques for record in records),
        sum(record.affine_cliques for record in records),
        tuple(name for record in records for name in record.resolved),
        tuple(name for record in records for name in record.reopened),
        tuple(name for record in records for name in record.moved),
        tuple(text for record in records for text in record.warnings),
    )


def merged_with_ids(records: list[Update], started: float) -> Update:
    """The same, with the beacons under their own ids."""
    record = merged(records, started)
    return replace(
        record,
        resolved=tuple(map(beacon_id, record.resolved)),
        reopened=tuple(map(beacon_id, record.reopened)),
        moved=tuple(map(beacon_id, record.moved)),
    )

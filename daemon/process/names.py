"""The daemon's processes, as `fesd status` names them."""

from ..rig.tables import Rig

SUPERVISOR, LOOP, GATE, MONITOR, RECORDER = "supervisor", "loop", "gate", "monitor", "recorder"
SOURCE = "source-"
"""Followed by the source's name in the rig file."""


def process_names(rig: Rig) -> list[str]:
    recorder = [RECORDER] if rig.recording.enabled else []
    return [SUPERVISOR, LOOP, GATE, *(SOURCE + name for name in rig.sources), MONITOR, *recorder]


def publisher_names(rig: Rig) -> list[str]:
    return [name for name in process_names(rig) if name != RECORDER]

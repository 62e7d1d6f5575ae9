from ...protocol.errors import InputError
from ..terminal.output import DEFAULT_RIG, JsonOption, RigOption, out, print_json


def command(rig: RigOption = DEFAULT_RIG, as_json: JsonOption = False) -> None:
    """Take the limb's present pose as the FASTRAK's zero. Hold the limb still for a few seconds."""
    from ...client import Client, NoDaemonError
    from ...daemon.rig.config import load
    from ...drivers.fastrak.source import Fastrak

    tracker = next((source for source in load(rig).sources.values() if isinstance(source, Fastrak)), None)
    if tracker is None:
        raise InputError(f'{rig} has no source with driver = "fastrak", so there is nothing to zero.')
    with Client(rig, timeout_s=0.5) as client:
        try:
            client.status()
        except NoDaemonError:
            tracker.zero()
        else:
            client.zero()
    if as_json:
        print_json({"neutral": tracker.settings.neutral, "joints": tracker.streams[0].channels})
    else:
        out.print(f"Saved the neutral pose in {tracker.settings.neutral}.")

"""The rig file that `fesd init` writes: the wiring is proposed, and every limit and scale is left blank."""

from collections.abc import Sequence

from ...drivers.fastrak.kinematics import joint_names
from ...protocol.errors import InputError
from . import rig_text
from .rig_text import BLANK, SEGMENTS, Table

HEADING = f"""A fesd rig. fesd is research software, not a medical device: every rig needs a hardware emergency stop.
State each key marked {BLANK} and take away its "#". Limits and scales have no defaults, since only
you know your study and these devices. Then run `fesd doctor`, and try the outputs into a resistor first.
For an NI device behind a gRPC server, such as that of `fesd sim`, add server = "HOST:PORT" beside each device."""
CONNECTION = {"device": "Dev1"}


def blank_rig(devices: str, sensor: str, muscles: Sequence[str], joints: Sequence[str], emg: bool) -> str:
    if sensor == "none":
        joints = ()
    tables = [Table("visits", {"required": True}), Table("loop", {"rate_hz": 20})]
    inputs = {"terminals": None, **rig_text.switch_keys(devices)}
    if emg:
        tables += rig_text.daq(CONNECTION, muscles, None, rate_hz=5000, **inputs)
    elif sensor == "none":
        raise InputError("A rig needs something to measure; leave out --no-emg, or choose a --sensor.")
    elif sensor == "goniometer" or devices in ("isolators", "modulator"):
        tables.append(Table("sources.daq", {"driver": "ni-input", **CONNECTION, **inputs}))
    if sensor == "goniometer":
        tables += [
            rig_text.goniometer(name, pin) for pin, name in enumerate(joints, start=emg * len(muscles))
        ]
    elif sensor == "fastrak":
        tables.append(rig_text.tracker(_receivers(joints)))
    tables += [
        rig_text.stimulator(devices, CONNECTION, len(muscles), {"pulse_rate_hz": 20}),
        rig_text.limits(),
        *(
            rig_text.channel(name, output, devices == "rehastim2")
            for output, name in enumerate(muscles, start=1)
        ),
        *map(rig_text.joint, joints),
    ]
    if emg:
        tables += [Table("monitor.emg", {}), Table("monitor.mwave", {})]
    return rig_text.document(HEADING, tables)


def _receivers(joints: Sequence[str]) -> int:
    for count in (2, 3, 4):
        if set(joints) <= set(joint_names(SEGMENTS[:count])):
            return count
    known = ", ".join(joint_names(SEGMENTS))
    raise InputError(f"A FASTRAK measures {known}; for other joints, choose --sensor goniometer.")

"""Describes the public surface of whichever fesd is installed. The tests compare it with each release's.

At a release, `python surface.py FOLDER` writes its surface into a folder that holds its stored files.
"""

import contextlib
import importlib
import inspect
import io
import json
import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np

# Every dotted name that the docs and the examples use.
NAMES = {
    "fesd.app.entry": "main",
    "fesd.app.pytest_plugin": "fesd_rig",
    "fesd.app.running_rig": "RunningRig",
    "fesd.client": "*",
    "fesd.control.activity": "Joint Muscle Sense Setup Vector",
    "fesd.control.calibration": "Calibration Dynamics Gains JointResponse MuscleResponse StepResponse",
    "fesd.control.reference": "Planned Reference Streamed",
    "fesd.drivers.base": "Capabilities Delivered DeviceError Finding Plan Pulse Source Stimulator",
    "fesd.drivers.contract": "Bench SourceContract StimulatorContract",
    "fesd.drivers.registry": "source_class stimulator_class",
    "fesd.drivers.serial_line": "SerialLine Wire",
    "fesd.protocol.frames": "Frame",
    "fesd.protocol.model": "Model Name RigPath",
    "fesd.protocol.tasks": "Direct Tuning",
    "fesd.protocol.topics": "Stream",
    "fesd.records.files": "SignalFile Signals open_signals",
    "fesd.records.recording": "Recording Samples open_recording",
    "fesd.sim_hw.nerve": "",
    "fesd.sim_hw.serial.port": "SerialEmulator",
    "fesd.sim_hw.tissue.motor_units": "contraction",
}
# Commands that need no daemon. They run in a copy of the release's folder, beside the signals of `write_signals`.
COMMANDS = (
    "inspect recording.mcap",
    "replay recording.mcap",
    "report recording.mcap",
    "export recording.mcap --to out.h5",
    "analyze emg recording.mcap",
    "analyze ica recording.mcap",
    "analyze mwave recording.mcap",
    "analyze nirs nirs.npz --channel 0 --channel 1",
    "analyze spikes eng.npz --use templates.json",
    "analyze units emg.npz --use filters.json",
    "doctor --rig tracker.toml",
    "init new.toml",
    "keygen key",
    "simulate --short --period 3 --cycles 1",
    "compare --short --period 3 --cycles 1 --controller pid --seeds 0-0 --jobs 1",
    "swing --limb leg --strides 1",
)


def _parameters(function):
    with contextlib.suppress(ValueError, TypeError):
        return [
            p.name + "?" * (p.default is not p.empty) for p in inspect.signature(function).parameters.values()
        ]
    return []


def names():
    """Each name and each public member of a class, with its parameters in order; a ? marks an optional one."""
    found = {}
    for path, listed in NAMES.items():
        module, found[path] = importlib.import_module(path), []
        for name in module.__all__ if listed == "*" else listed.split():
            thing = getattr(module, name)
            fields = getattr(thing, "model_fields", None) if inspect.isclass(thing) else None
            own = inspect.isfunction(thing) or (inspect.isclass(thing) and fields is None)
            found[f"{path}.{name}"] = _parameters(thing) if own else []
            found |= {f"{path}.{name}.{field}": [] for field in fields or ()}
            for owner in thing.__mro__ if inspect.isclass(thing) else ():
                for member, value in vars(owner).items() if owner.__module__.startswith("fesd") else ():
                    if not member.startswith(("_", "model_", "test_")):
                        found[f"{path}.{name}.{member}"] = (
                            _parameters(value) if inspect.isfunction(value) else []
                        )
    return found


def flags():
    import typer
    from fesd.app import cli

    def walk(path, command):
        yield (
            path,
            sorted(flag for p in command.params for flag in (*p.opts, *p.secondary_opts) if flag[0] == "-"),
        )
        for name, inner in getattr(command, "commands", {}).items():
            yield from walk(f"{path} {name}", inner)

    return dict(walk("fesd", typer.main.get_command(cli.build([]))))


def wire():
    """The keys of every command, task and update, and the topics and faults by name."""
    from fesd.protocol.commands import Command
    from fesd.protocol.faults import REACTIONS
    from fesd.protocol.topics import PULSE_ROWS, TOPICS
    from pydantic import TypeAdapter

    models = TypeAdapter(Command).json_schema()["$defs"]
    keys = {name: sorted(model["properties"]) for name, model in models.items()}
    return keys | {"topics": sorted(TOPICS), "faults": sorted(REACTIONS), "pulse rows": list(PULSE_ROWS)}


def keys_of(value, prefix=""):
    """Dotted, and merged over the items of a list."""
    if isinstance(value, list):
        return {key for item in value for key in keys_of(item, prefix)}
    if isinstance(value, dict):
        return {
            key for name, item in value.items() for key in (prefix + name, *keys_of(item, f"{prefix}{name}."))
        }
    return set()


def write_signals(folder):
    from fesd.sim_hw import array_emg
    from fesd.sim_hw.nerve import cuff

    np.savez(folder / "eng.npz", fs=25_000, eng=cuff.record(cuff.THREE_FIBRES, 3, snr=10).eng_uV)
    np.savez(folder / "emg.npz", fs=2048, emg=array_emg.record((4, 2), 3, 4, snr_dB=20, seed=1).emg)
    np.savez(folder / "nirs.npz", fs=10, nirs=np.linspace([60, 30], [50, 40], 600).T)


def run(line):
    from fesd.app import cli

    with contextlib.redirect_stdout(io.StringIO()) as printed, contextlib.suppress(SystemExit):
        cli.run([*line.split(), "--json"])
    return json.loads(printed.getvalue())


if __name__ == "__main__":
    release = Path(sys.argv[1]).absolute()
    with (
        tempfile.TemporaryDirectory() as scratch,
        contextlib.chdir(shutil.copytree(release, f"{scratch}/copy")),
    ):
        write_signals(Path())
        printed = {line: sorted(keys_of(run(line))) for line in COMMANDS}
    surface = {"names": names(), "flags": flags(), "wire": wire(), "json": printed}
    lines = (
        f'"{part}": {{\n'
        + ",\n".join(f"  {json.dumps(k)}: {json.dumps(v)}" for k, v in table.items())
        + "\n}"
        for part, table in surface.items()
    )
    (release / "surface.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")

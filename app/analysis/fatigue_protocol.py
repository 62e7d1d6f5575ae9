"""The isometric protocol: rest, constant stimulation with doublets, recovery."""

import time
from collections.abc import Callable
from pathlib import Path

from ...client import Client, RunError, Subscription
from ...daemon.monitor.estimators import mwave, nirs
from ...daemon.monitor.process import joined
from ...daemon.rig.config import Config, blame
from ...protocol.errors import FesdError, InputError
from ...protocol.frames import Frame
from ...protocol.tasks import Constant
from ...protocol.topics import Stream
from ...signals.evoked import model
from ...signals.evoked.follow import TrialFollower
from ...signals.evoked.trial import SHORTEST_S
from ...signals.nirs import RECOVERY_S
from ..terminal.output import progress_bar

REST_S = 4.0
MAX_RAMP_S = 60.0
SETTLE_S = 1.5
"""The estimators report this long after the signal at most."""
CHECK_S = SHORTEST_S + 4
"""This long after the ramp, the signals must be good enough for a fit, or nobody should sit through the rest."""


def follower_for(config: Config, muscle: str | None, emg: str | None) -> TrialFollower:
    rig, streams = config.rig, {stream.topic: stream for stream in config.streams}
    names = [channel.name for channel in rig.channels]
    if (muscle not in names) if muscle else len(names) != 1:
        raise InputError(
            f"Name one of the rig's channels with --channel: {', '.join(names) or 'it has none'}."
        )
    channel, context = names.index(muscle) if muscle else 0, {"folder": config.path.parent}
    if "force" not in streams:
        raise InputError(f"The test needs a force sensor: in {config.path}, no source publishes 'force'.")
    with blame(config.path, "monitor.mwave"):
        settings = mwave.Settings.model_validate(rig.monitor.get("mwave", {}), context=context)
        waves = mwave.follower_for(settings.model_copy(update={"voluntary": False}), rig, streams)
    with blame(config.path, "monitor.nirs"):
        light = nirs.Settings.model_validate(rig.monitor.get("nirs", {}), context=context)
        blood = nirs.follower_for(light, streams) if light.topic in streams else None
    row = _row(streams[settings.topic], waves.monitor.montage.over, channel, names[channel], emg)
    return TrialFollower(streams[settings.topic], waves, row, light.topic, blood)


def _row(stream: Stream, over: tuple[int, ...], channel: int, muscle: str, emg: str | None) -> int:
    rows = [row for row, name in enumerate(stream.channels) if over[row] == channel and emg in (None, name)]
    if not rows:
        which = f"{emg!r} is not an" if emg else "There is no"
        raise InputError(f"{which} EMG channel over {muscle}; say which lies where in monitor.mwave.over.")
    return rows[0]


def task_for(
    config: Config, channel: int, intensity: float, duration_s: float, ramp_s: float, recovery_s: float
) -> Constant:
    rig = config.rig
    own = rig.channels[channel]
    if not 0 < intensity <= own.max_intensity:
        raise InputError(
            f"--intensity must be above 0 and at most {own.max_intensity:g} {own.unit} on {own.name}."
        )
    longest_s = min(rig.limits.max_on_s if rig.limits else 0.0, 86_400)
    if not 0 <= ramp_s <= MAX_RAMP_S:
        raise InputError(f"--ramp must be from 0 to {MAX_RAMP_S:g} s.")
    if not (shortest_s := ramp_s + SHORTEST_S + 2) <= duration_s <= longest_s:
        raise InputError(
            f"With this ramp, --duration must be at least {shortest_s:g} s; limits.max_on_s is {longest_s:g} s."
        )
    if not 0 <= recovery_s <= RECOVERY_S[1]:
        raise InputError(f"--recovery must be from 0 to {RECOVERY_S[1]:g} s.")
    intensities = tuple(intensity if index == channel else 0.0 for index in range(len(rig.channels)))
    return Constant(
        intensities=intensities, duration_s=duration_s, ramp_s=ramp_s, probe=rig.probe is not None
    )


def folder_for_model(rig: Path) -> Path:
    """A new fit builds on the one that is there, so each person needs a folder of their own."""
    with Client(rig) as client:
        visit = client.status().visit
    return (Path(visit.folder) if visit else rig.resolve()).parent


def run(rig: Path, task: Constant, follower: TrialFollower, recovery_s: float) -> None:
    with Client(rig) as client, client.subscribe(*follower.topics) as frames, progress_bar() as bar:

        def follow(phase: str, duration_s: float, going: Callable[[float], bool] | None = None) -> None:
            elapsed_s, start_s, line = 0.0, time.monotonic(), bar.add_task(phase, total=duration_s)
            while going(elapsed_s) if going else elapsed_s < duration_s:
                _take(frames, follower)
                bar.update(line, completed=(elapsed_s := time.monotonic() - start_s))

        recording = client.status().recording
        follow("Rest", REST_S)
        client.mark(f"Fatigue test: {task.intensities} for {task.duration_s:g} s")
        try:
            with client.start(task) as stimulation:
                check_s = task.ramp_s + CHECK_S
                follow("Starting", check_s, lambda elapsed_s: stimulation.active and elapsed_s < check_s)
                if stimulation.active:
                    _check(follower)
                follow("Stimulating", max(task.duration_s - check_s, 0.1), lambda _: stimulation.active)
                stimulation.wait()
            follow("Recovery", max(recovery_s if follower.has_nirs else 0.0, SETTLE_S))
        except (RunError, KeyboardInterrupt) as error:
            cause = str(error) or "The test was interrupted."
            later = f" Fit what there is with: fesd analyze mwave {recording} --force force --save MODEL"
            raise FesdError(f"{cause} No model is saved.{later if recording else ''}") from None


def _take(frames: Subscription[Frame], follower: TrialFollower) -> None:
    time.sleep(0.1)
    for frame in joined(frames.drain()):
        follower.feed(frame)


def _check(follower: TrialFollower) -> None:
    try:
        model.fit(follower.trial()._replace(nirs=None))
    except InputError as error:
        raise FesdError(f"The test was ended early. {error}") from None

"""The monitor's logic: the stages that the rig file turns on, each fed by those before it."""

import importlib

from ..protocol.errors import InputError
from ..protocol.frames import Frame
from .config import Config, blame
from .stage import Alert, Stage

STAGES = ("mwave", "emg", "nirs", "units", "spikes", "alerts")


class Monitor:
    def __init__(self, config: Config) -> None:
        """Raises `InputError` for a wrong `[monitor]` table."""
        self.streams = {stream.topic: stream for stream in config.streams}
        self.stages: list[Stage] = []
        for name in config.rig.monitor.keys() - set(STAGES):
            with blame(config.path, ""):
                raise InputError(f"monitor.{name} is not a known table; the choices are {', '.join(STAGES)}")
        for name in (name for name in STAGES if name in config.rig.monitor):
            module = importlib.import_module(f".stages.{name}", __package__)
            with blame(config.path, f"monitor.{name}"):
                context = {"folder": config.path.parent}
                settings = module.Settings.model_validate(config.rig.monitor[name], context=context)
                stage: Stage = module.build(settings, config.rig, dict(self.streams))
                for stream in stage.streams:
                    if self.streams.setdefault(stream.topic, stream) is not stream:
                        raise InputError(f"the topic {stream.topic!r} is taken")
            self.stages.append(stage)

    def feed(self, frame: Frame) -> list[Frame | Alert]:
        items: list[Frame | Alert] = [frame]
        for stage in self.stages:
            for item in tuple(items):
                if isinstance(item, Frame) and item.topic in stage.inputs:
                    items += stage.feed(item)
        return items[1:]

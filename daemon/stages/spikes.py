"""`[monitor.spikes]`: nerve or needle spikes, live, by the templates that `fesd analyze spikes` saved."""

from ...protocol.model import RigPath, Topic
from ...protocol.text import read_text
from ...protocol.topics import Stream
from ...signals.spikes.templates import Templates
from ...signals.units.decoding import MAX_FILE_BYTES, Decoder
from ..rig import Rig
from .discharges import DischargeSettings, DischargeStage


class Settings(DischargeSettings):
    templates: RigPath
    topic: Topic = "eng"


def build(settings: Settings, rig: Rig, streams: dict[str, Stream]) -> DischargeStage:
    path = settings.templates
    templates = Templates.parse(read_text(path, "template file", MAX_FILE_BYTES), path)

    def new_decoder() -> Decoder:
        from ...signals.spikes.decoder import SpikeDecoder

        return SpikeDecoder(templates)

    return DischargeStage("spike", settings, streams, templates, len(templates.units), new_decoder)

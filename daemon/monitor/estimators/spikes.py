"""`[monitor.spikes]`: nerve or needle spikes, live, by the templates that `fesd analyze spikes` saved."""

from ....protocol.model import RigPath, Topic
from ....protocol.text import read_text
from ....protocol.topics import Stream
from ....signals.spikes.templates import Templates
from ....signals.units.decoding import MAX_FILE_BYTES, Decoder
from ...rig.tables import Rig
from .discharges import DischargeEstimator, DischargeSettings


class Settings(DischargeSettings):
    templates: RigPath
    topic: Topic = "eng"


def build(settings: Settings, rig: Rig, streams: dict[str, Stream]) -> DischargeEstimator:
    path = settings.templates
    templates = Templates.parse(read_text(path, "template file", MAX_FILE_BYTES), path)

    def new_decoder() -> Decoder:
        from ....signals.spikes.decoder import SpikeDecoder

        return SpikeDecoder(templates)

    return DischargeEstimator("spike", settings, streams, templates, len(templates.units), new_decoder)

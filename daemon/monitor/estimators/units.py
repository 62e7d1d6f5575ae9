"""`[monitor.units]`: motor units from array EMG, live, by the filters that `fesd analyze units` saved."""

from ....protocol.model import RigPath, Topic
from ....protocol.text import read_text
from ....protocol.topics import Stream
from ....signals.units.decoding import MAX_FILE_BYTES, Decoder
from ....signals.units.filters import UnitFilters
from ...rig.tables import Rig
from .discharges import DischargeEstimator, DischargeSettings


class Settings(DischargeSettings):
    filters: RigPath
    topic: Topic = "emg"


def build(settings: Settings, rig: Rig, streams: dict[str, Stream]) -> DischargeEstimator:
    filters = UnitFilters.parse(read_text(settings.filters, "filter file", MAX_FILE_BYTES), settings.filters)

    def new_decoder() -> Decoder:
        # The supervisor builds estimators too, and has no use for scipy.
        from ....signals.units.decoder import UnitDecoder

        return UnitDecoder(filters)

    return DischargeEstimator("unit", settings, streams, filters, len(filters.units), new_decoder)

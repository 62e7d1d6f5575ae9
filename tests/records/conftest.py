import json

import numpy as np
import pytest
from fesd.protocol.frames import Frame, encode
from fesd.records.recording.writer import RecordingWriter

ZERO_S = 1000.0
STREAMS = [
    {"topic": "emg", "channels": ["ECR", "FCU"], "units": ["mV", "mV"], "rate_hz": 1000.0},
    {"topic": "angles", "channels": ["flexion"], "units": ["deg"], "rate_hz": 50.0},
    {
        "topic": "pulses",
        "channels": ["offset_s", "channel", "current_mA", "width_us", "interval_s"],
        "units": ["s", "", "mA", "us", "s"],
        "rate_hz": 0.0,
    },
]


class Recorder:
    """Writes what a daemon would, with times counted from the recording's start."""

    def __init__(self, folder, streams=STREAMS, rollover_bytes=10**9):
        metadata = {
            "fesd_version": "0.1.0",
            "rig": {"channels": [{"name": "ECR"}, {"name": "FCU"}]},
            "calibration": None,
            "streams": streams,
            "wall_s": 1.7e9,
            "monotonic_s": ZERO_S,
        }
        self.writer = RecordingWriter(folder, metadata, rollover_bytes)
        self.rates_hz = {stream["topic"]: stream["rate_hz"] for stream in streams}
        self.sent = []

    def frame(self, topic, data, t_s, first_sample=0, valid=True):
        frame = Frame(topic, np.atleast_2d(data), ZERO_S + t_s, self.rates_hz[topic], first_sample, valid)
        self.send(topic, encode(frame), t_s)

    def pulse(self, t_s, channel, current_mA, interval_s=0.0):
        self.frame("pulses", [[0.25], [channel], [current_mA], [200], [interval_s]], t_s - 0.25)

    def event(self, t_s, name, **fields):
        body = {"version": 1, "seq": 0, "t_s": ZERO_S + t_s, "event": name, **fields}
        self.send("event", b"event\0" + json.dumps(body).encode(), t_s)

    def send(self, topic, message, t_s):
        self.sent.append(message)
        self.writer.write(topic, message, ZERO_S + t_s)

    def close(self):
        self.writer.close()
        return self.writer.path


@pytest.fixture
def recorder(tmp_path):
    return lambda **options: Recorder(tmp_path / "recordings", **options)

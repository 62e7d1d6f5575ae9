"""Drivers for two made-up boards that speak lines of text.

The angle board prints `COUNT DEGREES` 100 times a second. The pulser takes `OUTPUT MA US`, gives that one
pulse and then echoes the line; it also echoes an empty line.
"""

import math
import time
from collections.abc import Sequence

import numpy as np
from fesd.drivers.base import Capabilities, Delivered, DeviceError, Finding, Plan, Pulse, Source, Stimulator
from fesd.drivers.serial_line import SerialLine, Wire
from fesd.protocol.frames import Frame
from fesd.protocol.model import Model, Name, RigPath
from fesd.protocol.topics import Stream

RATE_HZ = 100.0


class AngleSettings(Model):
    port: RigPath
    joint: Name


class Angle(Source):
    Settings = AngleSettings

    def __init__(self, settings: AngleSettings) -> None:
        super().__init__(settings)
        self.streams = (Stream("angles", (settings.joint,), ("deg",), RATE_HZ),)
        self.line = SerialLine("angle board", settings.port, Wire(115_200))

    def open(self) -> None:
        self.line.open()
        # The port may have opened in the middle of a line, which this spoils.
        self.rest, self.last_s = b"?", -math.inf

    def close(self) -> None:
        self.line.close()

    def check(self) -> list[Finding]:
        return self.line.check()

    def read(self) -> list[Frame]:
        *lines, self.rest = (self.rest + self.line.read(timeout_s=0.05)).split(b"\n")
        now, frames = time.monotonic(), []
        for place, line in enumerate(lines, 1):
            try:
                count, angle_deg = line.split()
                number, data = int(count), np.array([[float(angle_deg)]])
            except ValueError:
                continue  # The next line's count shows the gap.
            self.last_s = max(self.last_s + 1e-6, now - (len(lines) - place) / RATE_HZ)
            frames.append(Frame("angles", data, self.last_s, RATE_HZ, number, bool(np.isfinite(data).all())))
        return frames


class PulserSettings(Model):
    port: RigPath


class Pulser(Stimulator):
    Settings = PulserSettings

    def __init__(self, settings: PulserSettings, plan: Plan) -> None:
        super().__init__(settings, plan)
        self.capabilities = Capabilities(
            outputs=2,
            max_current_mA=60,
            current_step_mA=1,
            min_width_us=50,
            max_width_us=500,
            width_step_us=10,
            max_rate_hz=50,
        )
        self.line = SerialLine("pulser", settings.port, Wire(115_200))

    def open(self) -> None:
        self.line.open()
        self.unechoed: list[bytes] = []
        self.rest, self.sent_s = b"", -math.inf

    def close(self) -> None:
        self.line.discard_output()
        self.line.close()

    def check(self) -> list[Finding]:
        return self.line.check()

    def fire(self, pulses: Sequence[Pulse]) -> None:
        # Skipping a period keeps a stalled board from collecting pulses to give all at once.
        if not self.unechoed:
            self.unechoed = [b"%d %d %d" % pulse[:3] for pulse in pulses] or [b""]
            self.line.write(b"".join(line + b"\n" for line in self.unechoed))
            self.sent_s = time.monotonic()

    def silence(self) -> None:
        """Every pulse needs a line of its own, so there is nothing to stop."""

    def service(self) -> tuple[list[Delivered], float]:
        now, delivered = time.monotonic(), []
        *lines, self.rest = (self.rest + self.line.read()).split(b"\n")
        for line in lines:
            if not self.unechoed or line != self.unechoed.pop(0):
                raise DeviceError(f"The pulser answered {line!r}; check its cable.")
            if line:
                delivered.append(Delivered(self.sent_s, *map(int, line.split())))
        if self.unechoed and now - self.sent_s > 0.1:
            raise DeviceError("The pulser did not answer within 100 ms; check its power.")
        return delivered, 0.005 if self.unechoed else 1.0

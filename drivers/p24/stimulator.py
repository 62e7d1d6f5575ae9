"""The P24 in its low-level mode: one command gives one pulse or doublet, and is acknowledged after it."""

from collections.abc import Sequence
from typing import Any

from ...protocol.errors import InputError
from ..base import Capabilities, Delivered, DeviceError, Plan, Pulse
from ..sciencemode.framing import Decoder, Packet
from ..sciencemode.host import Command, ScienceModeStimulator
from ..serial_line import SerialLine, Wire
from . import codec

INTERPHASE_US = 100
USB_S, BETWEEN_PULSES_S = 0.0015, 0.0002
"""Assumed: the manual states neither."""
MAX_DOUBLET_S = 0.04
"""Ten of a command's points are left for the pause."""
IDLE, LOW_LEVEL = 0, 1

RESULTS = {
    1: "received a damaged command; check its cable",
    2: "refused a parameter",
    3: "timed out during a pulse; restart it",
    4: "timed out internally; restart it",
    7: "has left its low-level mode; check its power",
    10: "reports an electrode error; check the electrodes and their leads",
    11: "did not know a command; check its firmware",
    16: "gave a pulse too late",
    28: "could not drive the full current; check the electrodes and their leads",
}


class P24(ScienceModeStimulator):
    numbers = range(64)
    poll = Command(codec.GET_STATE, takes_s=3 * USB_S)
    stop_code = codec.LOW_STOP
    acks_follow_pulses = queues_commands = True

    def __init__(self, settings: Any, plan: Plan) -> None:
        super().__init__(settings, plan)
        self.line = SerialLine("P24", settings.port, Wire(3_000_000, stop_bits=2, rts_cts=True))
        if any(pulse.doublet_s > MAX_DOUBLET_S for pulse in plan.largest):
            raise InputError(f"p24 needs probe.intervals_ms of at most {MAX_DOUBLET_S * 1000:g}")
        widest_us = max((pulse.width_us for pulse in plan.largest), default=0.0)
        busy_s = sum(_duration_s(pulse) for pulse in plan.largest)
        self.capabilities = Capabilities(
            outputs=8,
            max_current_mA=130.0,
            current_step_mA=0.5,
            min_width_us=10.0,
            max_width_us=codec.MAX_POINT_US,
            width_step_us=1.0,
            max_rate_hz=1 / (busy_s + 4 * USB_S),
            min_doublet_s=2 * (widest_us + INTERPHASE_US) / 1e6,
        )

    def _encode(self, packet: Packet) -> bytes:
        return codec.encode(packet)

    def _new_decoder(self) -> Decoder:
        return codec.decoder()

    def _connect(self) -> None:
        ack = self._exchange(codec.GET_STATE)[0] or self._exchange(codec.GET_STATE)[0]
        if ack is None or len(ack.data) < 2:
            raise DeviceError(f"No P24 answers on {self.line.path}; check `port` and the cable.")
        if ack.data[1] != IDLE:
            self._demand(codec.LOW_STOP if ack.data[1] == LOW_LEVEL else codec.MID_STOP)
        self._demand(codec.LOW_INIT, b"\0")
        self._demand(codec.GET_STATE)

    def _commands(self, pulses: Sequence[Pulse]) -> list[Command]:
        commands, t_s = [], USB_S
        # Commands run in turn, so doublets go last, where they keep no single pulse waiting.
        for pulse in sorted(pulses, key=lambda pulse: (pulse.doublet_s > 0, pulse.output)):
            current_mA, width_us = int(pulse.current_mA * 2 + 1e-9) / 2, int(pulse.width_us + 1e-9)
            if not current_mA:
                continue
            shape = [(width_us, current_mA), (INTERPHASE_US, 0.0), (width_us, -current_mA)]
            delivered = [Delivered(t_s, pulse.output, current_mA, width_us)]
            if interval_us := round(pulse.doublet_s * 1e6):
                full, rest_us = divmod(interval_us - 2 * width_us - INTERPHASE_US, codec.MAX_POINT_US)
                shape = [
                    *shape,
                    *[(codec.MAX_POINT_US, 0.0)] * full,
                    *[(rest_us, 0.0)] * (rest_us > 0),
                    *shape,
                ]
                delivered.append(
                    delivered[0]._replace(t_s=t_s + interval_us / 1e6, interval_s=interval_us / 1e6)
                )
            t_s += _duration_s(pulse)
            commands.append(
                Command(codec.LOW_PULSE, codec.low_pulse(pulse.output, shape), delivered, t_s + USB_S)
            )
        return commands

    def _judge(self, packet: Packet, command: Command | None) -> None:
        if command is None and packet.command not in (codec.GENERAL_ERROR, codec.UNKNOWN_COMMAND):
            return
        result = packet.data[0] if packet.data else -1
        if (
            command
            and command.code == codec.GET_STATE
            and result == 0
            and packet.data[1:2] != bytes([LOW_LEVEL])
        ):
            result = 7
        if result != 0 or command is None:
            where = f" (output {command.pulses[0].output + 1})" if command and command.pulses else ""
            raise DeviceError(f"The P24{where} {RESULTS.get(result, f'reports error {result}; restart it')}.")


def _duration_s(pulse: Pulse) -> float:
    return pulse.doublet_s + (2 * pulse.width_us + INTERPHASE_US) / 1e6 + BETWEEN_PULSES_S

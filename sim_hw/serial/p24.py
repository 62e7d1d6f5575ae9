"""A Hasomed P24, from its Instructions for Use 1.1: low and mid level, without the measurement modes."""

import math
from binascii import crc_hqx
from functools import partial
from pathlib import Path
from typing import NamedTuple

from .port import LINE_FAULTS, OnPulse, SerialEmulator
from .sciencemode import START, STOP, Receiver, stuffed, unstuffed

LOW_INIT, LOW_PULSE, LOW_STOP, MID_INIT, MID_UPDATE, MID_STOP, MID_STATUS = 0, 2, 4, 30, 32, 34, 36
DEVICE_ID, RESET, STATE, UNKNOWN, VERSION = 52, 58, 62, 67, 68
FINE, TRANSFER, PARAMETER, NOT_INITIALISED, ELECTRODE, UNKNOWN_COMMAND = 0, 1, 2, 7, 10, 11
IDLE, LOW_LEVEL, MID_READY, MID_RUNNING = 0, 1, 2, 3

QUEUE, MID_TIMEOUT_S = 10, 2.0
USB_S = 0.001
"""One full-speed USB frame. The manual states no latency."""
SWITCH_S = 0.04
"""To switch the high voltage, as on the RehaMove3."""
BETWEEN_PULSES_S = 0.0002

Points = list[tuple[int, float]]
"""Duration in µs and current in mA."""


class Train(NamedTuple):
    points: Points
    period_s: float
    ramp: int


def packet(number: int, command: int, data: bytes = b"") -> bytes:
    body = stuffed((number << 10 | command).to_bytes(2) + data)
    header = (len(body) + 10).to_bytes(2) + crc_hqx(body, 0).to_bytes(2)
    return bytes([START]) + stuffed(header, always=True) + body + bytes([STOP])


def read_points(data: bytes, count: int) -> Points | None:
    words = [int.from_bytes(data[at : at + 4]) for at in range(0, len(data), 4)]
    if len(data) != 4 * count or any(word & 0x3FF or word >> 10 & 0x3FF > 600 for word in words):
        return None
    return [(word >> 20, ((word >> 10 & 0x3FF) - 300) / 2) for word in words]


class P24Emulator(SerialEmulator):
    FAULTS = (*LINE_FAULTS, "overflow", "electrode")
    HAS_UART = False

    def __init__(self, link: Path, on_pulse: OnPulse, seed: int = 0) -> None:
        super().__init__(link, baud=3_000_000, bits_per_byte=11, seed=seed)
        self._on_pulse = on_pulse
        self._receiver = Receiver(header_bytes=8, max_bytes=1200)
        self.state = IDLE
        self._high_voltage = False
        self._queue_s: list[float] = []
        """When each accepted command will be done. They run in turn, a stop too."""
        self._trains: dict[int, Train] = {}
        self._failed: set[int] = set()
        self._stop_all_on_error = False
        self._kept_alive_s = -math.inf
        self._epoch = 0
        """Counts stops, so that pulses planned before one are dropped."""

    def _fault_began(self, fault: str, now: float) -> None:
        if fault == "unplug":  # It draws its power from the port.
            self._timers.clear()
            self._queue_s.clear()
            self._enter(IDLE)

    def _enter(self, state: int, high_voltage: bool = True) -> None:
        self.state, self._high_voltage = state, high_voltage and state != IDLE
        self._trains = {}
        self._epoch += 1

    def receive(self, data: bytes, now: float) -> None:
        for header, sent in self._receiver.packets(data):
            body = unstuffed(sent)
            if len(body) < 2:
                continue
            number, command = divmod(int.from_bytes(body[:2]), 1024)
            self._queue_s = [done_s for done_s in self._queue_s if done_s > now]
            if header != (len(sent) + 10).to_bytes(2) + crc_hqx(sent, 0).to_bytes(2):
                self._reply(number, command, bytes([TRANSFER]), now)
            elif len(self._queue_s) >= QUEUE or "overflow" in self.faults:
                self._complain(f"command {command} was lost to a full queue")
            else:
                begin_s = max([now + USB_S, *self._queue_s])
                self._queue_s.append(begin_s + _duration_s(command, body[2:]))
                self.at(begin_s, partial(self._run, number, command, body[2:], self._queue_s[-1]))

    def _run(self, number: int, command: int, data: bytes, done_s: float, now: float) -> None:
        reply = self._obey(command, data, now)
        if reply is None:
            self._complain(f"unknown command {command}")
            self.send(packet(number, UNKNOWN, bytes([UNKNOWN_COMMAND])), now)
        else:
            self._reply(number, command, reply, done_s)

    def _reply(self, number: int, command: int, reply: bytes, t_s: float) -> None:
        if reply[0] not in (FINE, ELECTRODE):
            self._complain(f"command {command} got result {reply[0]}")
        size = {LOW_PULSE: 3, MID_STATUS: 7, STATE: 3, DEVICE_ID: 11, VERSION: 13}.get(command, 1)
        self.send(packet(number, (command + 1) % 1024, reply.ljust(size, b"\0")), t_s)

    def _obey(self, command: int, data: bytes, now: float) -> bytes | None:
        if command == LOW_PULSE:
            return self._low_pulse(data, now)
        if command == MID_UPDATE:
            return bytes([self._mid_update(data, now)])
        if command == MID_STATUS:
            return self._mid_status(data, now)
        if command in (LOW_INIT, MID_INIT):
            return bytes([self._init(command, data)])
        if command not in (LOW_STOP, MID_STOP, RESET, STATE, DEVICE_ID, VERSION):
            return None
        if data:
            return bytes([PARAMETER])
        if command in (RESET, LOW_STOP if self.state == LOW_LEVEL else MID_STOP):
            self._enter(IDLE)
        return {
            STATE: bytes([FINE, self.state, 6 if self._high_voltage else 1]),
            DEVICE_ID: b"\0EMULATED00",
            VERSION: bytes([FINE, 1, 0, 0, 4, 0, 0, 0, 0, 0, 0, 1, 1]),
        }.get(command, bytes([FINE]))

    def _init(self, command: int, data: bytes) -> int:
        if data not in ((b"\0", b"\2") if command == LOW_INIT else (b"\0", b"\1")):
            return PARAMETER
        wanted = LOW_LEVEL if command == LOW_INIT else MID_READY
        if self.state not in (IDLE, wanted):
            return NOT_INITIALISED
        self._enter(wanted, high_voltage=data != b"\2")
        self._stop_all_on_error, self._failed = data == b"\1", set()
        return FINE

    def _low_pulse(self, data: bytes, now: float) -> bytes:
        if self.state != LOW_LEVEL:
            return bytes([NOT_INITIALISED])
        points = read_points(data[1:], (data[0] & 15) + 1) if data else None
        if points is None:
            return bytes([PARAMETER])
        channel, connector = data[0] >> 5 & 3, data[0] >> 4 & 1
        result = self._play(4 * connector + channel, points, 1.0, now) if data[0] >> 7 else FINE
        return bytes([result, connector << 4 | channel])

    def _play(self, output: int, points: Points, share: float, t_s: float) -> int:
        """Each point of the leading polarity counts as a pulse."""
        if "electrode" in self.faults or not self._high_voltage:
            return ELECTRODE
        if sum(width_us * current_mA for width_us, current_mA in points):
            self._complain(f"the pulse {points} is not charge-balanced")
        leading_mA = next((current_mA for width_us, current_mA in points if width_us and current_mA), 0.0)
        for width_us, current_mA in points:
            if width_us and current_mA * leading_mA > 0:
                self.at(t_s, partial(self._pulse, output, abs(current_mA) * share, float(width_us)))
            t_s += width_us / 1e6
        return FINE

    def _pulse(self, output: int, current_mA: float, width_us: float, now: float) -> None:
        self._on_pulse(now, output, current_mA, width_us)

    def _mid_update(self, data: bytes, now: float) -> int:
        if self.state not in (MID_READY, MID_RUNNING):
            return NOT_INITIALISED
        trains, at = {}, 1
        for output in (output for output in range(8) if data and data[0] >> output & 1):
            if len(data) < at + 3:
                return PARAMETER
            count, period = (data[at] >> 4) + 1, int.from_bytes(data[at + 1 : at + 3])
            points = read_points(data[at + 3 : at + 3 + 4 * count], count)
            if points is None or period < 2:
                return PARAMETER
            trains[output] = Train(points, (period >> 1) / (4000 if period & 1 else 2000), data[at] & 15)
            at += 3 + 4 * count
        if at != len(data):
            return PARAMETER
        if self.state == MID_READY:
            for output in range(8):
                self.at(now, partial(self._mid_pulse, self._epoch, output, 0))
        self._trains, self.state, self._kept_alive_s = trains, MID_RUNNING, now
        return FINE

    def _mid_pulse(self, epoch: int, output: int, given: int, now: float) -> None:
        if epoch != self._epoch:
            return
        if now - self._kept_alive_s > MID_TIMEOUT_S or (self._failed and self._stop_all_on_error):
            self._enter(MID_READY)
        elif (train := self._trains.get(output)) and output not in self._failed:
            if self._play(output, train.points, min(1.0, (given + 1) / (train.ramp + 1)), now) != FINE:
                self._failed.add(output)
            self.at(now + train.period_s, partial(self._mid_pulse, epoch, output, given + 1))
        else:
            self.at(now + 0.02, partial(self._mid_pulse, epoch, output, 0))

    def _mid_status(self, data: bytes, now: float) -> bytes:
        if self.state not in (MID_READY, MID_RUNNING):
            return bytes([NOT_INITIALISED])
        if data != b"\4":
            return bytes([PARAMETER])
        self._kept_alive_s = now
        running = sum(1 << output for output in self._trains.keys() - self._failed)
        errors = sum(1 << 4 * output for output in self._failed)
        return bytes([FINE, 4, running]) + errors.to_bytes(4, "little")


def _duration_s(command: int, data: bytes) -> float:
    if command in (LOW_INIT, LOW_STOP, MID_INIT, MID_STOP):
        return SWITCH_S
    points = read_points(data[1:], (data[0] & 15) + 1) if command == LOW_PULSE and data else None
    return sum(width_us for width_us, _ in points or ()) / 1e6 + BETWEEN_PULSES_S

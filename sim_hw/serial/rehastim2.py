"""A Hasomed RehaStim2, from "ScienceMode2 Description and Protocol" 1.24. It has no MOTOmed."""

import math
from functools import partial
from pathlib import Path
from typing import NamedTuple

from .port import LINE_FAULTS, OnPulse, SerialEmulator
from .sciencemode import START, STOP, Receiver, stuffed, unstuffed

INIT, INIT_ACK, UNKNOWN, WATCHDOG, GET_MODE = 1, 2, 3, 4, 10
INIT_LIST, START_LIST, STOP_LIST, SINGLE_PULSE, STIMULATION_ERROR = 30, 32, 34, 36, 38
FINE, TRANSFER, PARAMETER, WRONG_MODE, BUSY = 0, -1, -2, -3, -8
EMERGENCY_SWITCH, ELECTRODE = -1, -2
IDLE, INITIALISED, RUNNING = 0, 1, 2

INIT_EVERY_S, WATCHDOG_S, SLOT_S = 0.5, 1.2, 0.0015
LATENCY_S = (0.010, 0.024)
SLOW_CHANCE, SLOWEST_ANSWER_S = 0.05, 0.1
"""With the fault `slow`. The manual states the longest time, but not how often it is needed."""


class ChannelList(NamedTuple):
    outputs: list[int]
    slow_mask: int
    skip: int
    group_s: float
    period_s: float
    """0 for one pass per command."""


class Setting(NamedTuple):
    pulses: int
    width_us: int
    current_mA: int


def crc8(data: bytes) -> int:
    """The remainder of the long division by x⁸ + x² + x + 1."""
    rest = int.from_bytes(data) << 8
    while rest.bit_length() > 8:
        rest ^= 0x107 << (rest.bit_length() - 9)
    return rest


def packet(number: int, command: int, *values: int) -> bytes:
    body = stuffed(bytes(value & 0xFF for value in (number, command, *values)))
    return bytes([START]) + stuffed(bytes((crc8(body), len(body))), always=True) + body + bytes([STOP])


class RehaStim2Emulator(SerialEmulator):
    FAULTS = (*LINE_FAULTS, "overflow", "slow", "electrode", "emergency_switch")

    def __init__(self, link: Path, on_pulse: OnPulse, seed: int = 0) -> None:
        super().__init__(link, baud=460_800, bits_per_byte=11, seed=seed)
        self._on_pulse = on_pulse
        self._receiver = Receiver(header_bytes=4, max_bytes=128)
        self.connected = False
        self.mode = IDLE
        self.busy_answers = 0
        self._own_number = -1
        self._heard_s = self._done_s = -math.inf
        self._list = ChannelList([], 0, 0, 0.0, 0.0)
        self._settings: list[Setting] = []
        self._epoch = 0
        """Counts stops, so that pulses planned before one are dropped."""

    def power_on(self, now: float) -> None:
        self._call_host(now)

    def _call_host(self, now: float) -> None:
        if not self.connected:
            self._announce(INIT, 1, now)
            self.at(now + INIT_EVERY_S, self._call_host)

    def _watch(self, now: float) -> None:
        if now < self._heard_s + WATCHDOG_S:
            self.at(self._heard_s + WATCHDOG_S, self._watch)
        else:
            self._stop()
            self.connected = False
            self._call_host(now)

    def _announce(self, command: int, value: int, now: float) -> None:
        self._own_number = (self._own_number + 1) % 256
        self.send(packet(self._own_number, command, value), now)

    def _stop(self) -> None:
        self.mode = IDLE
        self._epoch += 1

    def _abort(self, error: int, now: float) -> None:
        self._stop()
        self._announce(STIMULATION_ERROR, error, now)

    def _fault_began(self, fault: str, now: float) -> None:
        if fault == "emergency_switch" and self.mode != IDLE:
            self._abort(EMERGENCY_SWITCH, now)

    def receive(self, data: bytes, now: float) -> None:
        for header, sent in self._receiver.packets(data):
            body = unstuffed(sent)
            if len(body) < 2:
                continue
            intact = tuple(header) == (crc8(sent), len(sent))
            if intact:
                self._heard_s = now
            if not self.connected:
                if intact and tuple(body) == (self._own_number, INIT_ACK, FINE):
                    self.connected = True
                    self._watch(now)
            elif body[1] not in (WATCHDOG, INIT_ACK):
                self._take_command(body, intact, now)

    def _take_command(self, body: bytes, intact: bool, now: float) -> None:
        """It works on one command at a time, until it has answered."""
        if now < self._done_s:
            self.busy_answers += 1
            self.send(packet(body[0], body[1] + 1, BUSY), now)
            return
        acts_s = self._done_s = now + self._random.uniform(*LATENCY_S)
        if "slow" in self.faults and self._random.random() < SLOW_CHANCE:
            self._done_s = now + self._random.uniform(LATENCY_S[1], SLOWEST_ANSWER_S)
        self.at(acts_s, partial(self._answer, body, intact, self._done_s))

    def _answer(self, body: bytes, intact: bool, answers_s: float, now: float) -> None:
        number, command, data = body[0], body[1], body[2:]
        if not self.connected:
            return
        if command not in (GET_MODE, INIT_LIST, START_LIST, STOP_LIST, SINGLE_PULSE):
            self._complain(f"unknown command {command}")
            self._announce(UNKNOWN, command, now)
            return
        result = (
            TRANSFER if not intact else BUSY if "overflow" in self.faults else self._obey(command, data, now)
        )
        if result not in (FINE, BUSY):
            self._complain(f"command {command} with data {data.hex()} got result {result}")
        mode = [self.mode] if command == GET_MODE and result == FINE else []
        self.send(packet(number, command + 1, result, *mode), answers_s)
        if "emergency_switch" in self.faults and result == FINE and command in (INIT_LIST, SINGLE_PULSE):
            self._abort(EMERGENCY_SWITCH, now)

    def _obey(self, command: int, data: bytes, now: float) -> int:
        if command == INIT_LIST:
            return self._init_list(data)
        if command == START_LIST:
            return self._start_list(data, now)
        if command == SINGLE_PULSE:
            return self._single_pulse(data, now)
        if data:
            return PARAMETER
        if command == STOP_LIST:
            self._stop()
        return FINE

    def _init_list(self, data: bytes) -> int:
        if self.mode != IDLE:
            return WRONG_MODE
        if len(data) != 7:
            return PARAMETER
        skip, mask, slow_mask, group, period = *data[:4], int.from_bytes(data[4:6])
        if (
            skip > 7
            or not mask
            or slow_mask & ~mask
            or data[6] > 1
            or not (period == 0 or 14 <= period <= 2048)
        ):
            return PARAMETER
        outputs = [output for output in range(8) if mask >> output & 1]
        period_ms = period / 2 + 1 if period else 0
        self._list = ChannelList(outputs, slow_mask, skip, (group / 2 + 1.5) / 1000, period_ms / 1000)
        self.mode = INITIALISED
        return FINE

    def _start_list(self, data: bytes, now: float) -> int:
        if self.mode == IDLE:
            return WRONG_MODE
        plan = self._list
        if len(data) != 4 * len(plan.outputs):
            return PARAMETER
        settings = [
            Setting(data[at] + 1, int.from_bytes(data[at + 1 : at + 3]), data[at + 3])
            for at in range(0, len(data), 4)
        ]
        if any(s.pulses > 3 or s.width_us > 500 or s.current_mA > 130 for s in settings):
            return PARAMETER
        most = max(setting.pulses for setting in settings)
        modules = len({output // 4 for output in plan.outputs})
        if most > 1 and (plan.group_s < 0.008 * modules or 0 < plan.period_s < most * plan.group_s):
            return PARAMETER
        repeating = self.mode == RUNNING and plan.period_s > 0
        self._settings, self.mode = settings, RUNNING
        if not repeating:
            self._run_list(self._epoch, 0, now)
        return FINE

    def _run_list(self, epoch: int, passes: int, now: float) -> None:
        if epoch != self._epoch:
            return
        plan = self._list
        for slot, (output, setting) in enumerate(zip(plan.outputs, self._settings, strict=True)):
            if not (plan.slow_mask >> output & 1 and passes % (plan.skip + 1)):
                for repeat in range(setting.pulses):
                    self._plan_pulse(now + slot * SLOT_S + repeat * plan.group_s, output, setting)
        if plan.period_s:
            self.at(now + plan.period_s, partial(self._run_list, epoch, passes + 1))

    def _single_pulse(self, data: bytes, now: float) -> int:
        if self.mode != IDLE:
            return WRONG_MODE
        if len(data) != 4 or data[0] > 7 or int.from_bytes(data[1:3]) > 500 or data[3] > 130:
            return PARAMETER
        self._plan_pulse(now, data[0], Setting(1, int.from_bytes(data[1:3]), data[3]))
        return FINE

    def _plan_pulse(self, t_s: float, output: int, setting: Setting) -> None:
        if setting.width_us and setting.current_mA:
            self.at(t_s, partial(self._pulse, self._epoch, output, setting))

    def _pulse(self, epoch: int, output: int, setting: Setting, now: float) -> None:
        if epoch != self._epoch:
            return
        if "electrode" in self.faults:
            self._abort(ELECTRODE, now)
        else:
            # The manual leaves the rounding of odd currents open, so this takes the worse way: up.
            current_mA = setting.current_mA + setting.current_mA % 2
            self._on_pulse(now, output, float(current_mA), float(max(20, setting.width_us)))

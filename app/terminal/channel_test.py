"""`fesd test-channel`: each key press gives one short burst, so that letting go is always safe."""

import math
import os
import select
import signal
import sys
import termios
import time
import tty
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ...client import Client, Direct
from ...protocol.commands import ChannelStatus
from ...protocol.errors import InputError
from .output import err

BURST_S = 1.0
RISE_EVERY_S = 0.5
"""A key that is held down repeats far faster than anybody can say stop."""
CTRL_C = "\x03"
KEYS = """+ or ↑  a burst, one step up      t  mark the threshold        r  the same burst again
- or ↓  a burst, one step down    c  mark the comfort limit    q  quit; any other key ends a burst"""


@dataclass
class Stepper:
    step: float
    limit: float
    level: float = 0.0
    threshold: float | None = None
    comfort_limit: float | None = None
    _burst_until_s: float = -math.inf
    _raised_s: float = -math.inf

    def press(self, key: str, now: float) -> None:
        if key in ("+", "=", "\x1b[A", "\x1bOA"):
            if now - self._raised_s < RISE_EVERY_S:
                return
            self.level, self._raised_s = min(self.limit, round(self.level + self.step, 6)), now
        elif key in ("-", "\x1b[B", "\x1bOB"):
            self.level = max(0.0, round(self.level - self.step, 6))
        elif key != "r":
            self._burst_until_s = now
            if key == "t":
                self.threshold = self.level
            elif key == "c":
                self.comfort_limit = self.limit = self.level
            return
        self._burst_until_s = now + BURST_S

    def output(self, now: float) -> float:
        return self.level if now < self._burst_until_s else 0.0


def run(rig: Path, name: str, step: float | None) -> dict[str, Any]:
    with Client(rig) as client:
        status = client.status()
        channel = next((channel for channel in status.channels if channel.name == name), None)
        if channel is None:
            raise InputError(
                f"This rig has no channel {name!r}; it has {', '.join(c.name for c in status.channels)}."
            )
        stepper = Stepper(step_of(channel, step), channel.max_intensity)
        try:
            _follow_keys(client, status.channels, channel, stepper)
        finally:
            # However the test ended: a stop is often what follows the limit.
            saved = save(client, status.participant, channel, stepper)
        found = {"threshold": stepper.threshold, "comfort_limit": stepper.comfort_limit}
        client.mark(f"Channel test of {name}, in {channel.unit}: {found}")
    return {"channel": name, "unit": channel.unit, **found, "participant": status.participant, "saved": saved}


def save(client: Client, participant: str | None, channel: ChannelStatus, stepper: Stepper) -> bool:
    """False if nothing was marked, or if there is nobody to save it for."""
    if not participant or (stepper.comfort_limit is None and stepper.threshold is None):
        return False
    limit = channel.comfort_limit if stepper.comfort_limit is None else stepper.comfort_limit
    client.set_limit(channel.name, limit, stepper.threshold)
    return True


def _follow_keys(
    client: Client, channels: list[ChannelStatus], channel: ChannelStatus, stepper: Stepper
) -> None:
    key = ""
    with _single_keys() as keyboard, client.start(Direct(test=channel.name)) as run:
        err.print(KEYS)
        if channel.comfort_limit is not None:
            err.print(
                f"It stops at the saved comfort limit. To go higher: fesd visit limit {channel.name} --forget"
            )
        while run.active:
            if select.select([keyboard], [], [], 0.04)[0]:
                key = os.read(keyboard, 64).decode(errors="replace")
                # Marks that came in together with the last key still count.
                for each in key if len(key) > 1 and key[0] in "tc" else [key]:
                    stepper.press(each, time.monotonic())
                if not key or "q" in key or CTRL_C in key:
                    break
                err.print(f"{channel.name}: {stepper.level:g} of at most {stepper.limit:g} {channel.unit}")
            run.set_intensities(stepper.output(time.monotonic()) if c is channel else 0.0 for c in channels)
        else:
            run.wait()
    if CTRL_C in key:
        _interrupt(keyboard)


def _interrupt(keyboard: int) -> None:
    """As the terminal would have, so that the shell's loop ends too."""
    try:
        os.killpg(os.tcgetpgrp(keyboard) or os.getpid(), signal.SIGINT)
    except OSError:
        signal.raise_signal(signal.SIGINT)


def step_of(channel: ChannelStatus, asked: float | None) -> float:
    """A whole number of the device's steps, so that what is shown is what is delivered."""
    if asked is not None and not channel.step <= asked <= channel.max_rise:
        raise InputError(
            f"--step must be from {channel.step:g} to {channel.max_rise:g} {channel.unit} on this channel."
        )
    wanted = asked or min((channel.rig_limit or channel.max_intensity) / 40, channel.max_rise)
    return max(1, math.floor(wanted / channel.step + 1e-9)) * channel.step


@contextmanager
def _single_keys() -> Iterator[int]:
    if not sys.stdin.isatty():
        raise InputError("fesd test-channel reads key presses, so it needs a terminal.")
    keyboard = sys.stdin.fileno()
    before = termios.tcgetattr(keyboard)
    # Keys typed ahead are discarded, and Ctrl-Z cannot freeze the test. So Ctrl-C becomes a key too.
    tty.setcbreak(keyboard, termios.TCSAFLUSH)
    mode = termios.tcgetattr(keyboard)
    mode[tty.LFLAG] &= ~termios.ISIG
    termios.tcsetattr(keyboard, termios.TCSANOW, mode)
    try:
        yield keyboard
    finally:
        termios.tcsetattr(keyboard, termios.TCSAFLUSH, before)

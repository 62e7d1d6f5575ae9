"""A recording made fit for the emulated EMG amplifier."""

from fractions import Fraction
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ...protocol.errors import InputError
from ...signals.resampling import resample_loop
from ..analysis.signal_options import open_selected
from ..terminal.output import err

MAX_VALUES = 200_000_000
MV_PER_UNIT = {"v": 1000.0, "mv": 1.0, "uv": 0.001, "µv": 0.001, "μv": 0.001}
PEAK_MV, RAIL_MV = 10.0, 20.0


def load_playback(
    path: Path,
    key: str | None,
    file_rate_hz: float | None,
    chosen: list[str] | None,
    rate_hz: float,
    most: int,
) -> NDArray[np.float32]:
    """Up to `most` channels, in mV at `rate_hz`."""
    file, signals = open_selected(path, key, file_rate_hz, chosen, prefer="emg")
    count = min(most, len(signals.names))
    ratio = Fraction(rate_hz / signals.rate_hz).limit_denominator(2048)
    if not 1 / 100 <= ratio <= 1000 or signals.samples < 2:
        raise InputError(
            f"{path} has {signals.samples} samples at {signals.rate_hz:g} Hz, which cannot be played as EMG."
        )
    if count * signals.samples * max(1, ratio) > MAX_VALUES:
        raise InputError(f"{file.path} has more than {MAX_VALUES:,} samples to play; choose fewer channels.")
    if count < len(signals.names):
        err.print(f"Only the first {count} of the {len(signals.names)} channels of {path} are played.")
    values = np.hstack([block[:count].astype(np.float32) for block in signals.blocks()])
    played = resample_loop(values, ratio)
    scales = [MV_PER_UNIT.get(unit.lower(), 0.0) for unit in signals.units[:count]]
    peaks = np.maximum(played.max(axis=1), -played.min(axis=1))
    if not all(scales) or (peaks * scales).max() > RAIL_MV:
        err.print(f"{path} is not in volts at the skin, so it is scaled to a peak of {PEAK_MV:g} mV.")
        scales = [PEAK_MV / (peaks.max() or 1.0)] * count
    played *= np.array(scales, np.float32)[:, None]
    return played.astype(np.float32, copy=False)

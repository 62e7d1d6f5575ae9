"""All indices of voluntary EMG for each window, as the rows of one table."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from ...protocol.errors import InputError
from ..quality import HUM_SPAN_S, STEP_S, THINNED_HZ, WINDOW_S, Flag, Flags, QualityMeter
from ..windows import Array
from . import expansion
from .autoregression import reflection_coefficients
from .conduction import Conduction, double_differential_ratios, typical_speed
from .spectrum import Band, pulse_trains

EVOKED_S = (0.005, 0.06)
"""Before and after a pulse: the doubt in its time, and the artefact, the M-wave and the H-reflex."""
TRAIN_HOLD_S = 0.5
"""The windows in which a train stops, or passes to another muscle, are not periodic."""
MIN_SAMPLES = 16
MAX_AR_ORDER = 40
CHUNK_VALUES = 1 << 18


@dataclass(frozen=True)
class Options:
    band_hz: tuple[float, float] = (10.0, 210.0)
    window_s: float = WINDOW_S
    step_s: float = STEP_S
    ar_order: int = 5
    array: Literal["monopolar", "bipolar"] | None = None
    """The channels lie in order along the fibres. Monopolar ones become single differentials."""
    spacing_mm: float | None = None
    rest_arv: float = 0.0

    def check(self, channels: int, rate_hz: float) -> None:
        low_hz, high_hz = self.band_hz
        size = round(self.window_s * rate_hz) if 0 < self.window_s <= 30 else 0
        least = 3 if self.array == "monopolar" else 2
        if not 0 <= low_hz < high_hz:
            problem = f"The band must rise from 0 Hz or more, not run from {low_hz:g} to {high_hz:g} Hz"
        elif low_hz >= rate_hz / 2:
            problem = f"A signal sampled at {rate_hz:g} Hz holds nothing above {low_hz:g} Hz: lower the band"
        elif not 0 < self.window_s <= 30:
            problem = f"The window must be above 0 and at most 30 s, not {self.window_s:g} s"
        elif not 0.01 <= self.step_s <= 60:
            problem = f"The step must be from 0.01 to 60 s, not {self.step_s:g} s"
        elif not 0 <= self.ar_order <= MAX_AR_ORDER:
            problem = f"The AR order must be from 0 to {MAX_AR_ORDER}, not {self.ar_order}"
        elif size < (needed := max(MIN_SAMPLES, 2 * self.ar_order)):
            problem = f"At {rate_hz:g} Hz the window has {size} samples and needs {needed}: lengthen it"
        elif len(Band(size, rate_hz, low_hz, high_hz).f_hz) < 2:
            problem = (
                f"The window resolves only {rate_hz / size:.3g} Hz: widen the band or lengthen the window"
            )
        elif (self.array is None) != (self.spacing_mm is None):
            problem = "An array needs both its kind (monopolar or bipolar) and its spacing in mm"
        elif self.spacing_mm is not None and not 1 <= self.spacing_mm <= 50:
            problem = f"The spacing must be from 1 to 50 mm, not {self.spacing_mm:g} mm"
        elif self.array and channels < least:
            problem = f"A {self.array} array needs {least} channels or more, not {channels}"
        elif not 0 <= self.rest_arv < np.inf:
            problem = f"The ARV at rest must be 0 or more, not {self.rest_arv:g}"
        else:
            return
        raise InputError(f"{problem}.")


class Indices:
    """`feed` gives arrays shaped (rows, windows). `rows[name]` is a slice: a row per channel, or just one."""

    def __init__(
        self,
        channels: int,
        rate_hz: float,
        options: Options,
        standardize: Callable[[Array], Array] | None = None,
    ) -> None:
        """`standardize` scales ARV and MPF by their reference; without it the expansion is NaN."""
        options.check(channels, rate_hz)
        self.rate_hz, self.options, self.standardize = rate_hz, options, standardize
        self.channels = channels - (options.array == "monopolar")
        self._quality = QualityMeter(self.channels, rate_hz, options.window_s, options.step_s)
        self.windows = self._quality.windows
        # An electrode's clipping no longer shows in a difference, whereas common hum rightly goes.
        self._electrodes = None
        if options.array == "monopolar":
            self._electrodes = QualityMeter(channels, rate_hz, options.window_s, options.step_s, hum=False)
        self._band = Band(self.windows.size, rate_hz, *options.band_hz)
        self._expansion = expansion.Expansion(self.channels)
        self._conduction = None
        self._last_train = -np.inf
        span = max(self.windows.size, 2 * HUM_SPAN_S * THINNED_HZ)
        self._chunk = int(max(CHUNK_VALUES // (channels * span), 1) * self.windows.step) + 1
        each = dict.fromkeys(("arv", "mpf", "rms", "mdf", "flags", "in_band"), self.channels)
        once = [*expansion.ROWS, "arv_max", "mpf_min"]
        if options.spacing_mm:
            self._conduction = Conduction(self.channels, self.windows.size, rate_hz, options.spacing_mm)
            once.append("speed")
            each |= {"cv": self._conduction.pairs, "cv_r": self._conduction.pairs, "dd": self.channels - 1}
        each |= {f"k{stage + 1}": self.channels for stage in range(options.ar_order)}
        self._each, self.rows, self.height = each, dict[str, slice](), 0
        for name, count in (each | dict.fromkeys(once, 1)).items():
            self.rows[name] = slice(self.height, self.height + count)
            self.height += count

    def names(self, labels: Sequence[str] | None = None) -> list[str]:
        """Of the rows. Channels are numbered from 0, unless they have `labels`."""
        return [
            f"{name}_{labels[index] if labels else index}" if name in self._each else name
            for name, rows in self.rows.items()
            for index in range(rows.stop - rows.start)
        ]

    def units(self, signal_units: Sequence[str]) -> list[str]:
        fixed = {"mpf": "Hz", "mdf": "Hz", "mpf_min": "Hz", "cv": "m/s", "speed": "m/s"}
        return [
            signal_units[index] if name in ("arv", "rms", "arv_max") else fixed.get(name, "")
            for name, rows in self.rows.items()
            for index in range(rows.stop - rows.start)
        ]

    def centres_s(self, first: int, stop: int) -> Array:
        """Of the windows from `first` up to `stop`, counted from the first sample."""
        return np.divide(self.windows.starts(first, stop) + self.windows.size / 2, self.rate_hz)

    def feed(self, block: Array, pulses_s: Array | None = None) -> Array:
        """`pulses_s` are sorted times from the first sample ever fed, of all pulses near these windows."""
        tables = [np.empty((self.height, 0))]
        for start in range(0, block.shape[1], self._chunk):
            chunk = block[:, start : start + self._chunk].astype(float)
            chunk[np.isinf(chunk)] = np.nan
            first = self.windows.count
            windows, flags = self._cut(chunk)
            if flags.size:
                if pulses_s is not None and len(pulses_s):
                    flags[:, self._stimulated(first, pulses_s)] |= np.uint8(Flag.STIMULATED)
                tables.append(self._measure(windows, flags))
        return np.hstack(tables)

    def _cut(self, chunk: Array) -> tuple[Array, Flags]:
        if self._electrodes is None:
            return self._quality.cut(chunk)
        windows, flags = self._quality.cut(np.diff(chunk, axis=0))
        electrodes = self._electrodes.feed(chunk)
        return windows, flags | electrodes[1:] | electrodes[:-1]

    def _stimulated(self, first: int, pulses_s: Array) -> NDArray[np.bool_]:
        starts_s = self.windows.starts(first, self.windows.count) / self.rate_hz
        ends_s = starts_s + self.windows.size / self.rate_hz
        before = np.searchsorted(pulses_s, starts_s - EVOKED_S[1])
        return np.searchsorted(pulses_s, ends_s + EVOKED_S[0]) > before

    def _measure(self, windows: Array, flags: Flags) -> Array:
        # Taking off the first sample makes a constant exactly zero, which its rounded mean would not.
        centred = windows - windows[..., :1]
        centred -= centred.mean(axis=-1, keepdims=True)
        arv = np.abs(centred).mean(axis=-1)
        rms = np.sqrt(np.vecdot(centred, centred) / self.windows.size)
        mpf, mdf, in_band = self._band.frequencies(centred)
        trains = pulse_trains(centred, arv, rms, self.rate_hz) & (flags & Flag.HUM == 0)
        # An artefact reaches every electrode, also where it is too small to be recognized.
        flags[:, self._held(trains.any(axis=0))] |= np.uint8(Flag.STIMULATED)
        flags[arv < self.options.rest_arv] |= np.uint8(Flag.RESTING)
        series = np.where(flags, np.nan, np.stack([arv, mpf]))
        found = {"arv": arv, "mpf": mpf, "rms": rms, "mdf": mdf, "flags": flags, "in_band": in_band}
        found |= {"arv_max": np.fmax.reduce(series[0]), "mpf_min": np.fmin.reduce(series[1])}
        if self.standardize:
            found |= dict(zip(expansion.ROWS, self._expansion.feed(self.standardize(series)), strict=True))
        for stage, k in enumerate(reflection_coefficients(centred, self.options.ar_order)):
            found[f"k{stage + 1}"] = k
        if self._conduction:
            found["cv"], found["cv_r"] = self._conduction.velocities(centred, flags == 0)
            found |= {"speed": typical_speed(found["cv"]), "dd": double_differential_ratios(centred, arv)}
        table = np.full((self.height, arv.shape[1]), np.nan)
        for name, values in found.items():
            table[self.rows[name]] = values
        return table

    def _held(self, trains: NDArray[np.bool_]) -> NDArray[np.bool_]:
        numbers = np.arange(self.windows.count - len(trains), self.windows.count)
        latest = np.maximum.accumulate(np.where(trains, numbers, self._last_train))
        self._last_train = latest[-1]
        return (numbers - latest) * self.options.step_s <= TRAIN_HOLD_S

    def usable(self, table: Array, *names: str) -> Array:
        """The named indices, shaped (names, channels, windows), with NaN wherever a window is flagged."""
        return np.where(table[self.rows["flags"]], np.nan, [table[self.rows[name]] for name in names])

    def blanked(self, table: Array) -> Array:
        """With NaN for every index of a flagged window, so that no threshold fires on it.

        A resting muscle keeps its amplitude.
        """
        table = table.copy()
        flags = table[self.rows["flags"]].copy()
        for name in self._each.keys() - {"flags", "cv", "cv_r"}:
            bad = (flags > 0) & ((flags != Flag.RESTING.value) | (name not in ("arv", "rms")))
            table[self.rows[name]][bad[1:] | bad[:-1] if name == "dd" else bad] = np.nan
        return table

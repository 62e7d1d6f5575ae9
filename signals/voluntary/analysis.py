"""The indices of a whole file, in bounded memory: a table in pieces, and an overview of it."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from ...protocol.errors import InputError
from ..quality import Flag
from ..windows import Array
from . import gabor
from .autoregression import ar_spectrum
from .expansion import BLOCK, Reference
from .indices import Indices, Options
from .overview import Overview

REFERENCE_S = 10.0
SPECTRUM_POINTS = 41


@dataclass(frozen=True)
class Source:
    blocks: Callable[[], Iterable[Array]]
    """Each call starts from the beginning."""
    channels: int
    samples: int
    rate_hz: float
    start_s: float = 0.0


class Analysis:
    """Iterate over `pieces()`; after that, `overview` and `notes()` cover the whole signal."""

    def __init__(
        self,
        emg: Source,
        options: Options,
        *,
        reference_s: tuple[float, float] | None = None,
        pulses_s: Array | None = None,
        force: Source | None = None,
        spectrum: bool = False,
    ) -> None:
        """`reference_s` is on the file's clock, and `pulses_s` count from the first sample."""
        self.emg, self._pulses_s, self._force = emg, pulses_s, force
        self.indices = indices = Indices(emg.channels, emg.rate_hz, options)
        duration_s = emg.samples / emg.rate_hz
        if emg.samples < indices.windows.size:
            raise InputError(
                f"The signal lasts {duration_s:.3g} s, less than one window of {options.window_s:g} s: "
                "shorten the window."
            )
        if spectrum and not options.ar_order:
            raise InputError("An AR spectrum needs an AR order above 0.")
        least_s = (BLOCK + 1) * options.step_s + options.window_s
        self.reference_s = reference_s or (emg.start_s, emg.start_s + max(REFERENCE_S, least_s))
        first_s, last_s = (t_s - emg.start_s for t_s in self.reference_s)
        if reference_s and not min(last_s, duration_s) - max(first_s, 0) >= least_s:
            raise InputError(
                f"The reference must cover at least {least_s:.3g} s of the signal, "
                f"which runs from {emg.start_s:g} to {emg.start_s + duration_s:g} s."
            )
        self.band_hz = (options.band_hz[0], min(options.band_hz[1], emg.rate_hz / 2))
        self.spectrum_hz = np.linspace(*self.band_hz, SPECTRUM_POINTS if spectrum else 0)
        self.names = ["t_s", *indices.names()]
        self.names += [f"ar_{i}_{f_hz:.5g}hz" for i in range(indices.channels) for f_hz in self.spectrum_hz]
        self.names += gabor.ROWS if force else ()
        self._map = _force_map(force) if force else None
        self._reference_series = self._series_between(first_s, last_s)
        self._reference = Reference.of(self._reference_series)
        indices.standardize = self._reference.standardize
        self.overview = Overview(
            int((emg.samples - indices.windows.size) / indices.windows.step) + 1, indices
        )

    def _series_between(self, first_s: float, last_s: float) -> Array:
        indices = Indices(self.emg.channels, self.emg.rate_hz, self.indices.options)
        half_s, kept = indices.windows.size / 2 / self.emg.rate_hz - 1e-9, []
        for t_s, table in self._tables(indices):
            inside = (t_s - half_s >= first_s) & (t_s + half_s <= last_s)
            kept.append(indices.usable(table[:, inside], "arv", "mpf"))
            if t_s[-1] > last_s:
                break
        return np.concatenate(kept, axis=-1)

    def _tables(self, indices: Indices) -> Iterator[tuple[Array, Array]]:
        size = int(max(2048 // self.emg.channels, 1) * indices.windows.step) + 1
        for block in self.emg.blocks():
            for start in range(0, block.shape[1], size):
                first = indices.windows.count
                table = indices.feed(block[:, start : start + size], self._pulses_s)
                if table.size:
                    yield indices.centres_s(first, indices.windows.count), table

    def pieces(self) -> Iterator[Array]:
        """Each is shaped (windows, `names`)."""
        rows = self.indices.rows
        for since_s, table in self._tables(self.indices):
            t_s, spectra, force = since_s + self.emg.start_s, None, None
            if len(self.spectrum_hz):
                k = np.array([table[rows[f"k{i + 1}"]] for i in range(self.indices.options.ar_order)])
                spectra = ar_spectrum(k, table[rows["rms"]], self.spectrum_hz, self.emg.rate_hz)
                spectra = spectra.transpose(0, 2, 1).reshape(-1, len(t_s))
            if self._map is not None and self._force:
                force = _between_columns(self._map, (t_s - self._force.start_s) / gabor.STEP_S)
            self.overview.add(t_s, table, None if spectra is None else spectra[:SPECTRUM_POINTS], force)
            yield np.vstack([part for part in (t_s.round(9), table, spectra, force) if part is not None]).T

    def notes(self) -> list[str]:
        """What a reader must know before trusting the numbers."""
        notes, (first_s, last_s) = [], self.reference_s
        if self.band_hz != self.indices.options.band_hz:
            notes.append(f"The band ends at {self.band_hz[1]:g} Hz, half the sample rate.")
        in_band = self.overview.overall("in_band")
        if (in_band < 0.7).any():
            notes.append(
                f"Only {100 * np.nanmin(in_band):.0f} % of the power of channel {np.nanargmin(in_band)} lies from "
                f"{self.band_hz[0]:g} to {self.band_hz[1]:g} Hz: widen --band, or if that channel is not EMG, "
                "leave it out with --channel."
            )
        has_reference = np.isfinite(self._reference.sd).all(axis=0)
        if not has_reference.all():
            notes.append(
                f"G(L1) leaves out {np.count_nonzero(~has_reference)} of {has_reference.size} channels, which "
                f"have under {BLOCK} usable windows in the reference, {first_s:g} to {last_s:g} s."
            )
        if has_reference.any():
            low, high = np.nanpercentile(self._reference_series[0, has_reference], (10, 90), axis=-1)
            if np.median(high / low) > 2.5:
                notes.append(
                    f"The reference, {first_s:g} to {last_s:g} s, is not a steady contraction, so G(L1) says "
                    "little: choose one with --reference."
                )
            elif np.nanmedian((self.overview.overall("arv") / self._reference.mean[0])[has_reference]) > 3:
                notes.append(
                    f"The muscle is much less active in the reference, {first_s:g} to {last_s:g} s, than later, "
                    "which makes G(L1) positive without fatigue: give --reference the contraction's start."
                )
        if self.overview.overall(str(Flag.STIMULATED.name).lower()).any():
            notes.append("Windows with stimulation are not voluntary EMG, and are left out of the summary.")
        return notes


def _force_map(force: Source) -> Array:
    wavelets = gabor.GaborMap(force.rate_hz)
    return np.hstack([*(wavelets.feed(block) for block in force.blocks()), wavelets.finish()])


def _between_columns(table: Array, places: Array) -> Array:
    """Linear interpolation, and NaN more than a column outside the table."""
    last = table.shape[1] - 1
    if last < 0:
        return np.full((len(table), len(places)), np.nan)
    held = np.clip(places, 0, last)
    left = held.astype(int)
    values = table[:, left] + (held - left) * (table[:, np.minimum(left + 1, last)] - table[:, left])
    return np.where(np.abs(places - held) <= 1, values, np.nan)

"""From a recording to templates: detect, group, and keep the groups that are units."""

from dataclasses import dataclass

import numpy as np
from scipy.signal import oaconvolve
from scipy.signal.windows import tukey

from ...protocol.errors import InputError
from ..units.conditioning import Conditioner
from ..units.screening import flat_channels, require_length
from ..windows import Array
from .cluster import group
from .detect import THRESHOLD, envelope, noise_level
from .templates import MAX_CHANNELS, MAX_UNITS, Template, Templates, whitened
from .vetting import vet
from .waveforms import Cutter, whitening_taps

MIN_S = 0.5
RATES_HZ = (1000.0, 250_000.0)
MAX_VALUES = 4_000_000
"""Samples times channels to learn on."""

_MOST_SPIKES = 4000
_BASELINE_HZ, _SLOWEST_SCALE_HZ = 20.0, 120.0
_HIGHPASS_SHARE, _MAX_HIGHPASS_HZ = 0.15, 500.0
"""Of the spikes' own frequency; nerve signals are by custom cut at 500 Hz, to keep muscles out."""
_BEFORE_PERIODS, _AFTER_PERIODS, _CORE_PERIODS = 2.5, 5.0, 1.25
_SMALLEST, _MATCH_THRESHOLD = 0.65, 4.5
"""A spike is at least this share of its template, and this many standard deviations above the noise."""


def check(channels: int, samples: int, rate_hz: float, highpass_hz: float | None, threshold: float) -> None:
    if channels > MAX_CHANNELS:
        raise InputError(
            f"Spike sorting takes at most {MAX_CHANNELS} channels, and the signal has {channels}. "
            "Choose some with --channel, or use fesd analyze units for an EMG array."
        )
    if not RATES_HZ[0] <= rate_hz <= RATES_HZ[1]:
        raise InputError(
            f"The rate is {rate_hz:g} Hz, but spike sorting needs {RATES_HZ[0]:g} to {RATES_HZ[1]:g} Hz."
        )
    if highpass_hz is not None and not 10 <= highpass_hz <= rate_hz / 4:
        raise InputError(f"--highpass must be from 10 Hz to a quarter of the rate, {rate_hz / 4:g} Hz.")
    if not 3 <= threshold < np.inf:
        raise InputError("--threshold must be at least 3, since noise alone passes lower ones all the time.")
    require_length(samples, rate_hz, MIN_S, "spike sorting")


def learn(
    samples: Array,
    rate_hz: float,
    channels: tuple[str, ...],
    channel_units: tuple[str, ...],
    highpass_hz: float | None = None,
    threshold: float = THRESHOLD,
) -> Templates:
    """The same input always gives the same templates, largest first."""
    check(len(samples), samples.shape[1], rate_hz, highpass_hz, threshold)
    flat_channels(samples)
    trace = Conditioner(rate_hz, highpass_hz or _BASELINE_HZ).feed(samples)
    found = envelope(trace / _noise(trace), rate_hz, highpass_hz or _SLOWEST_SCALE_HZ)
    times, period = found.peaks(threshold), found.period
    # Whole stretches, rather than every n-th spike, keep the timing between units.
    share = len(times) // _MOST_SPIKES + 1
    times = times[np.arange(len(times)) // 100 % share == 0].astype(float)
    highpass_hz = highpass_hz or min(_HIGHPASS_SHARE * rate_hz / period, _MAX_HIGHPASS_HZ)
    views = _Views.of(trace, Conditioner(rate_hz, highpass_hz).feed(samples), period)
    # Noise of about one step of the converter repeats the same few shapes.
    step = np.array([[np.min(moves[moves > 0], initial=np.inf)] for moves in np.abs(np.diff(samples))])
    groups = [own for own in group(views.white, times) if np.any(np.abs(views.plain.typical(own)) > 3 * step)]
    units = vet(groups, views.white, views.trace, threshold, samples.shape[1] / share)
    return Templates(
        channels=channels,
        channel_units=channel_units,
        rate_hz=rate_hz,
        highpass_hz=highpass_hz,
        whitening=views.taps.tolist(),
        core=views.core,
        units=tuple(sorted(map(views.template, units), key=lambda template: -template.snr)[:MAX_UNITS]),
    )


def _noise(signal: Array) -> Array:
    return np.array([[noise_level(row)] for row in signal])


@dataclass(frozen=True)
class _Views:
    """The signal as the user sees it, high-passed, and whitened."""

    trace: Cutter
    plain: Cutter
    white: Cutter
    noise: Array
    taps: Array
    whitened: Array

    @staticmethod
    def of(trace: Array, plain: Array, period: float) -> "_Views":
        taps = np.array([whitening_taps(row, period) for row in plain])
        taps /= _noise(whitened(plain, taps))
        white = whitened(plain, taps)
        cutters = Cutter(trace, period), Cutter(plain, period), Cutter(white, period)
        return _Views(*cutters, _noise(plain), taps, white)

    @property
    def core(self) -> tuple[int, int]:
        before, reach = (round(periods * self.white.period) for periods in (_BEFORE_PERIODS, _CORE_PERIODS))
        return before - reach, before + reach + 1

    def template(self, times: Array) -> Template:
        period = self.white.period
        offsets = np.arange(-round(_BEFORE_PERIODS * period), round(_AFTER_PERIODS * period) + 1.0)
        shape = self.plain.typical(times, offsets) * tukey(len(offsets), 0.25)
        sought = whitened(shape, self.taps)[:, slice(*self.core)]
        match = oaconvolve(self.whitened, sought[:, ::-1], mode="valid", axes=1).sum(axis=0) / np.sum(
            sought**2
        )
        # The high-pass would move the peak away from where the user sees it.
        seen = self.trace.typical(times, offsets)
        seen = np.abs(seen - np.median(seen, axis=1, keepdims=True)) / self.noise
        return Template(
            waveform=shape.tolist(),
            peak=int(seen.max(axis=0).argmax()),
            smallest=max(_SMALLEST, _MATCH_THRESHOLD * noise_level(match)),
            snr=np.abs(shape / self.noise).max(),
        )

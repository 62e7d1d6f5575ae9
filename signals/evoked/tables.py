"""M-waves of a whole file, as a table with a row per pulse, and what is kept of it for a summary."""

from collections import deque
from typing import Any, NamedTuple

import numpy as np

from ..quality import Flag, hum_hz
from .checks import wave_flags
from .cutting import CHANNEL, INTERVAL_S, LEVEL, SAMPLE
from .features import EVOKED, FEATURES, measure, repeatability
from .monitor import Report
from .recruitment import Recruitment, recruitment
from .tape import Array

PULSE_COLUMNS = ("t_s", "channel", "stimulus", "interval_ms")
COLUMNS = (*FEATURES, "velocity_m_s", "late_amplitude", "strength", "fi_2nd", "flags")
AMPLITUDE, LATE, STRENGTH, FI_2ND, FLAGS = map(
    COLUMNS.index, ("amplitude", "late_amplitude", "strength", "fi_2nd", "flags")
)
TRACED = [AMPLITUDE, LATE, STRENGTH, FI_2ND]
SHOWN_WAVES = 10


class Table(NamedTuple):
    pulses: Array
    """(pulses, `PULSE_COLUMNS`)."""
    values: Array
    """(pulses, `COLUMNS`, EMG channels). NaN where a channel lies over another muscle."""
    waves: Array
    """(pulses, EMG channels, samples)."""

    def flat(self) -> Array:
        return np.column_stack((self.pulses, self.values.reshape(len(self.pulses), -1)))


def header(channels: int) -> list[str]:
    return [*PULSE_COLUMNS, *(f"{name}_{row}" for name in COLUMNS for row in range(channels))]


def from_report(report: Report, rate_hz: float, start_s: float, tops: Array | None) -> Table:
    """`tops` holds each stimulation channel's highest intensity, or is None where the file logs none."""
    responses, channels = report.responses, len(report.indices.flags)
    new = np.diff(responses.pulses[:, :2], axis=0, prepend=np.nan).any(axis=1)
    which, own = np.cumsum(new) - 1, responses.pulses[new]
    stimuli = own[:, LEVEL] * (np.nan if tops is None else tops[own[:, CHANNEL].astype(int)])
    pulses = (
        start_s + own[:, SAMPLE] / rate_hz,
        own[:, CHANNEL],
        stimuli.round(6),
        1000 * own[:, INTERVAL_S],
    )
    # Without the intensities, a weaker pulse cannot be told from a weaker muscle.
    indices = np.array((report.indices.strength * (np.nan if tops is None else 1), report.indices.fi_2nd)).T
    late = np.full(len(which), np.nan) if report.late is None else report.late
    values = np.full((len(own), len(COLUMNS), channels), np.nan)
    columns = (report.features, late, indices[responses.rows], responses.flags)
    values[which, :, responses.rows] = np.column_stack(columns)
    waves = np.full((len(own), channels, responses.waves.shape[1]), np.nan)
    waves[which, responses.rows] = responses.waves
    return Table(np.column_stack(pulses), values, waves)


def inside(t_ms: Array, window_ms: tuple[float, float]) -> Array:
    return (t_ms >= window_ms[0] - 1e-6) & (t_ms <= window_ms[1] + 1e-6)


def from_sweeps(
    sweeps: Array,
    t_ms: Array,
    stimuli: Array | None,
    window_ms: tuple[float, float],
    late_ms: tuple[float, float] | None,
) -> Table:
    """For a file that holds one channel, already cut into a sweep per stimulus."""
    rate_hz, within = 1000 * (len(t_ms) - 1) / np.ptp(t_ms), inside(t_ms, window_ms)
    sweeps = np.where(np.isfinite(sweeps), sweeps, np.nan)
    waves, table = sweeps[:, within], _blank(len(sweeps), stimuli)
    table.values[:, : len(FEATURES), 0] = measure(waves, rate_hz, t_ms[within][0] / 1000)
    table.values[:, FLAGS, 0] = wave_flags(waves, rate_hz) | (hum_hz(sweeps, rate_hz) > 0) * np.uint8(
        Flag.HUM
    )
    if late_ms:
        late = sweeps[:, inside(t_ms, late_ms)]
        table.values[:, LATE, 0] = np.where(wave_flags(late, rate_hz) == 0, np.ptp(late, axis=1), np.nan)
    return table._replace(waves=waves[:, None])


def from_amplitudes(amplitudes: Array, stimuli: Array) -> Table:
    """For a scan that kept no waveforms."""
    table = _blank(len(amplitudes), stimuli)
    table.values[:, AMPLITUDE, 0] = amplitudes
    table.values[:, FLAGS, 0] = ~np.isfinite(amplitudes) * Flag.MISSING
    return table


def _blank(count: int, stimuli: Array | None) -> Table:
    pulses = np.tile((np.nan, 0.0, np.nan, 0.0), (count, 1))
    if stimuli is not None:
        pulses[:, 2] = stimuli
    return Table(pulses, np.full((count, len(COLUMNS), 1), np.nan), np.zeros((count, 1, 0)))


class Summary:
    """Of single pulses, unless a name says otherwise. Flagged responses are counted and then left out."""

    def __init__(self, channels: int, traced: int) -> None:
        """Indices and waves are kept for the first `traced` channels, and amplitudes for all."""
        self._pulses: list[Array] = [np.zeros((0, len(PULSE_COLUMNS)))]
        self._amplitudes: list[Array] = [np.zeros((0, channels), np.float32)]
        self._traces: list[Array] = [np.zeros((0, len(TRACED), traced), np.float32)]
        self._sums, self._counts = np.zeros((2, len(COLUMNS), channels))
        self._largest, self._last = np.full((2, len(COLUMNS), channels), np.nan)
        self._largest_late = np.full((2, channels), np.nan)
        self._responses = np.zeros(channels, int)
        self._flagged = {
            flag: np.zeros(channels, int) for flag in (Flag.CLIPPED, Flag.FLAT, Flag.HUM, Flag.MISSING)
        }
        self._previous: Array | None = None
        self._repeated = np.zeros(channels, int)
        self.first_waves: list[list[Array]] = [[] for _ in range(traced)]
        self.last_waves: list[deque[Array]] = [deque(maxlen=SHOWN_WAVES) for _ in range(traced)]

    def add(self, table: Table) -> None:
        if not len(table.pulses):
            return
        flags, single = table.values[:, FLAGS], table.pulses[:, 3] == 0
        self._responses += np.isfinite(flags).sum(axis=0)
        for flag, counts in self._flagged.items():
            counts += (np.nan_to_num(flags).astype(int) & flag > 0).sum(axis=0)
        sound = np.where(flags[:, None] == 0, table.values, np.nan)
        self._pulses.append(table.pulses)
        self._amplitudes.append(sound[:, AMPLITUDE].astype(np.float32))
        self._traces.append(sound[:, TRACED, : len(self.first_waves)].astype(np.float32))
        if single.any():
            self._add_singles(sound[single], table.pulses[single, 2], table.waves[single])

    def _add_singles(self, sound: Array, stimuli: Array, waves: Array) -> None:
        rows, known = np.arange(sound.shape[2]), np.isfinite(sound)
        self._sums += np.nansum(sound, axis=0)
        self._counts += known.sum(axis=0)
        last = np.take_along_axis(sound[::-1], known[::-1].argmax(axis=0)[None], axis=0)[0]
        self._last = np.where(np.isfinite(last), last, self._last)
        top, top_late = (
            np.nan_to_num(sound[:, column], nan=-1).argmax(axis=0) for column in (AMPLITUDE, LATE)
        )
        larger = sound[top, AMPLITUDE, rows] > np.nan_to_num(self._largest[AMPLITUDE], nan=-1)
        self._largest[:, larger] = sound[top, :, rows].T[:, larger]
        larger = sound[top_late, LATE, rows] > np.nan_to_num(self._largest_late[0], nan=-1)
        self._largest_late[:, larger] = np.array((sound[top_late, LATE, rows], stimuli[top_late]))[:, larger]
        if waves.shape[2]:
            before = 0 * waves[:1] if self._previous is None else self._previous
            self._repeated += (repeatability(np.concatenate((before, waves))) > EVOKED).sum(axis=0)
            self._previous = waves[-1:]
        for row, (first, latest) in enumerate(zip(self.first_waves, self.last_waves, strict=True)):
            own = waves[known[:, AMPLITUDE, row], row]
            first.extend(own[: SHOWN_WAVES - len(first)])
            latest.extend(own[-SHOWN_WAVES:])

    @property
    def evoked(self) -> bool:
        """On some channel, most responses resemble the one before."""
        return bool((self._repeated > self._responses / 2).any())

    @property
    def pulses(self) -> Array:
        return _whole(self._pulses)

    @property
    def traces(self) -> Array:
        """(pulses, `TRACED`, traced channels)."""
        return _whole(self._traces)

    def recruitment(self, row: int) -> Recruitment | None:
        single = self.pulses[:, 3] == 0
        return recruitment(self.pulses[single, 2], _whole(self._amplitudes)[single, row].astype(float))

    def channel(self, row: int) -> dict[str, Any]:
        measured = COLUMNS[: LATE + 1]
        means = self._sums[:, row] / np.where(self._counts[:, row] > 0, self._counts[:, row], np.nan)
        curve = self.recruitment(row)
        return {
            "responses": int(self._responses[row]),
            "flagged": {str(flag.name).lower(): int(n[row]) for flag, n in self._flagged.items() if n[row]},
            "mean": dict(zip(measured, means.tolist(), strict=False)),
            "largest": dict(zip(FEATURES, self._largest[:, row].tolist(), strict=False)),
            "largest_late": dict(
                zip(("amplitude", "stimulus"), self._largest_late[:, row].tolist(), strict=True)
            ),
            "strength": float(self._last[STRENGTH, row]),
            "fi_2nd": float(self._last[FI_2ND, row]),
            "recruitment": curve
            and {name: getattr(curve, name) for name in ("largest_at", "half_at", "threshold")},
        }


def _whole(pieces: list[Array]) -> Array:
    if len(pieces) > 1:
        pieces[:] = [np.concatenate(pieces)]
    return pieces[0]

"""BDF+ (Kemp and Olivan 2003, with 24-bit samples). It is written here since edfio needs all of it in memory."""

import heapq
import math
import unicodedata
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...protocol.errors import InputError
from ..importing.formats.edf import EXPORT_MARK
from .content import Content, Remark, Track
from .timeline import Placement, Timeline

_TOP = 2**23 - 1
_MONTHS = ("JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC")
_FIELD_WIDTHS = (16, 80, 8, 8, 8, 8, 8, 80, 8, 32)
_TIMEKEEPING_BYTES = 24


class Written(NamedTuple):
    timeline: Timeline
    labels: list[str]
    duration_s: float
    notes: list[str]


def write(content: Content, path: Path) -> list[str]:
    return write_tracks(content, list(content.tracks.values()), path).notes


def write_tracks(content: Content, tracks: Sequence[Track], path: Path) -> Written:
    regular = [track for track in tracks if track.stream.rate_hz]
    if not regular:
        raise InputError("BDF needs a stream with a fixed rate: export these as .h5 or .csv.")
    timeline = Timeline(regular, content.zero_s)
    placements = [Placement(track, timeline) for track in regular]
    records = max(math.ceil(placement.slots / placement.per_record) for placement in placements)
    irregular = [track for track in tracks if not track.stream.rate_hz]
    total = longest = 0
    for annotation in _annotations(content, irregular, timeline):
        total, longest = total + len(annotation), max(longest, len(annotation))
    # Annotations fill the records in turn; none may straddle two, which wastes less than the longest.
    annotation_samples = math.ceil((total / records + longest + _TIMEKEEPING_BYTES) / 3)
    labels, ranges = _labels(regular), [np.array([_range(peak) for peak in t.peaks]) for t in regular]
    annotations = _annotations(content, irregular, timeline)
    waiting = next(annotations, b"")
    with path.open("wb") as file:
        file.write(
            _header(content, placements, labels, ranges, records, timeline.record_s, annotation_samples)
        )
        for record in range(records):
            for placement, tops in zip(placements, ranges, strict=True):
                start = record * placement.per_record
                file.write(_digital(placement.values(start, start + placement.per_record), tops))
            text = bytearray(f"+{record * timeline.record_s:.7f}\x14\x14\0".encode())
            while waiting and len(text) + len(waiting) <= 3 * annotation_samples:
                text += waiting
                waiting = next(annotations, b"")
            file.write(text.ljust(3 * annotation_samples, b"\0"))
    return Written(timeline, labels, records * timeline.record_s, list(_notes(placements, timeline)))


def _notes(placements: list[Placement], timeline: Timeline) -> Iterator[str]:
    for placement in placements:
        topic, lead = placement.track.stream.topic, timeline.lead.stream.topic
        if placement.stretched:
            yield f"BDF holds {topic!r} at {placement.rate_hz:.6g} Hz, with some samples repeated."
        if placement.slipped:
            yield f"{placement.slipped} samples of {topic!r} are repeated or left out, to keep time with {lead!r}."


def _range(peak: float) -> float:
    """Rounded up to two digits, so that it fits the header's eight characters."""
    peak = max(peak, 1e-4) if peak else 1.0
    unit = 10 ** (math.floor(math.log10(peak)) - 1)
    return float(f"{(math.floor(peak / unit) + 1) * unit:.2g}")


def _digital(values: NDArray[np.float32], tops: NDArray[np.float64]) -> bytes:
    """Code d means (d + 0.5) steps. Code 0 is kept for "no sample", which so reads as all but zero."""
    steps = values.T * ((_TOP + 0.5) / tops[:, None])
    codes = np.floor(steps)
    codes = np.where(codes == 0, np.where(steps < 0.5, -1, 1), codes)
    codes = np.where(np.isfinite(steps), codes, 0).astype("<i4", order="C")
    return codes.view(np.uint8).reshape(-1, 4)[:, :3].tobytes()


def _annotations(content: Content, irregular: list[Track], timeline: Timeline) -> Iterator[bytes]:
    names = content.stimulated

    def pulses() -> Iterator[Remark]:
        for start in range(0, len(content.pulses), 10_000):
            rows = content.pulses[start : start + 10_000]
            for t_s, row in zip(timeline.file_s(rows["t_s"]).tolist(), rows.tolist(), strict=True):
                _, channel, current_mA, width_us, interval_s = row
                doublet = f", {interval_s * 1000:.6g} ms after the first" if interval_s else ""
                yield Remark(
                    t_s, 0.0, "pulse", f"{names[channel]}, {current_mA:.7g} mA, {width_us:.7g} us{doublet}"
                )

    def values(track: Track) -> Iterator[Remark]:
        stream = track.stream
        for rows in track.blocks():
            for t_s, row in zip(timeline.file_s(rows["t_s"]).tolist(), rows["data"], strict=True):
                cells = zip(stream.channels, row, stream.units, strict=True)
                text = ", ".join(
                    f"{name} {x!s} {unit}".strip()
                    for name, x, unit in cells
                    if np.isfinite(x) and name != "offset_s"
                )
                yield Remark(t_s, 0.0, stream.topic, text)

    remarks = content.remarks
    onsets_s = timeline.file_s([remark.t_s for remark in remarks]).tolist()
    moved = (remark._replace(t_s=t_s) for remark, t_s in zip(remarks, onsets_s, strict=True))
    for remark in heapq.merge(moved, pulses(), *map(values, irregular), key=lambda remark: remark.t_s):
        duration = f"\x15{remark.duration_s:.6f}" if remark.duration_s > 0 else ""
        yield f"{max(remark.t_s, 0.0):+.6f}{duration}\x14{remark.line}\x14\0".encode()


def _ascii(text: str, width: int) -> str:
    plain = unicodedata.normalize("NFKD", text).replace("μ", "u").replace("°", "deg").replace("·", ".")
    kept = (char if " " <= char <= "~" else "_" for char in plain if not unicodedata.combining(char))
    return "".join(kept)[:width]


def _labels(tracks: list[Track]) -> list[str]:
    """Sixteen characters each, and all different."""
    pairs = [(track.stream.topic, name) for track in tracks for name in track.stream.channels]
    repeats, labels = Counter(name for _, name in pairs), {"BDF Annotations": None}
    for topic, name in pairs:
        label = _ascii(f"{topic} {name}" if repeats[name] > 1 else name, 200).strip()
        label = label if len(label) <= 16 else f"{label[:7]}~{label[-8:]}"
        numbered = (f"{label[: 15 - len(str(n))]}#{n}" for n in range(2, len(pairs) + 3))
        labels[label if label not in labels else next(x for x in numbered if x not in labels)] = None
    return list(labels)[1:]


def _header(
    content: Content,
    placements: list[Placement],
    labels: list[str],
    ranges: list[NDArray[np.float64]],
    records: int,
    record_s: float,
    annotation_samples: int,
) -> bytes:
    digital, label = (str(-_TOP - 1), str(_TOP)), iter(labels)
    signals = []
    for placement, tops in zip(placements, ranges, strict=True):
        mark = EXPORT_MARK.format(placement.first_slot, placement.slots)
        stream, tail = placement.track.stream, (*digital, mark, str(placement.per_record), "")
        for name, unit, top in zip(stream.channels, stream.units, tops, strict=True):
            signals.append((next(label), f"{stream.topic}: {name}", unit, f"{-top:g}", f"{top:g}", *tail))
    signals.append(("BDF Annotations", "", "", "-1", "1", *digital, "", str(annotation_samples), ""))
    # The header's two-digit years run from 1985.
    start = content.started
    start = start if 1985 <= start.year <= 2084 else start.replace(1985, 1, 1)
    fields = [
        ("X X X X", 80),
        (f"Startdate {start.day:02}-{_MONTHS[start.month - 1]}-{start.year} X X fesd", 80),
        (f"{start:%d.%m.%y%H.%M.%S}", 16),
        (str(256 * (len(signals) + 1)), 8),
        ("BDF+C", 44),
        (str(records), 8),
        (f"{record_s:.7g}", 8),
        (str(len(signals)), 4),
        *((signal[index], width) for index, width in enumerate(_FIELD_WIDTHS) for signal in signals),
    ]
    return b"\xffBIOSEMI" + "".join(_ascii(text, width).ljust(width) for text, width in fields).encode()

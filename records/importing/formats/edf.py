"""EDF and BDF, with their + forms. edfio loads a whole BDF file, so it is given a few data records at a time."""

import re
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import edfio
import numpy as np
from numpy.typing import NDArray

from ....protocol.errors import InputError
from ..channels import BLOCK_VALUES, Channel, SignalFile, read_span, reblock
from .raw import Bytes

EXPORT_MARK = "fesd 1; digital 0 is no sample; samples {} to {}"
"""In the prefiltering field of fesd's own export, whose transducer field has the uncut "stream: channel"."""
_EXPORTED = re.compile(EXPORT_MARK.format(r"(\d+)", r"(\d+)"))
MAX_RECORD_BYTES = 64 << 20


class _Records:
    def __init__(self, path: Path) -> None:
        self.source = Bytes(path)
        fixed = self.source.read(0, 256)
        self.is_bdf = fixed[0] == 0xFF
        if not (self.is_bdf or fixed.startswith(b"0 ")):
            raise ValueError("it has no EDF or BDF header")
        count = int(fixed[252:256])
        self.header = self.source.read(0, 256 * (count + 1))
        at = 256 + 216 * count
        sizes = [int(self.header[at + 8 * i : at + 8 * i + 8]) * (2 + self.is_bdf) for i in range(count)]
        self.size, self.duration_s = sum(sizes), float(fixed[244:252])
        if not 0 < self.size <= MAX_RECORD_BYTES or min(sizes) < 0:
            raise InputError(f"The data records of {path} are empty or pass the limit of 64 MiB.")
        present, self.declared = (path.stat().st_size - len(self.header)) // self.size, int(fixed[236:244])
        self.count = min(present, self.declared) if self.declared > 0 else present
        labels = [self.header[256 + 16 * i : 272 + 16 * i].strip() for i in range(count)]
        keeper = next((i for i, label in enumerate(labels) if label.endswith(b"DF Annotations")), None)
        # In an EDF+D file each record's first annotation says when it begins.
        self._onset_at = sum(sizes[:keeper]) if fixed[193:197] == b"DF+D" and keeper is not None else None

    def signals(self, first: int, count: int) -> Any:
        header = self.header[:236] + f"{count:<8}".encode() + self.header[244:]
        raw = header + self.source.read(len(header) + first * self.size, count * self.size)
        return (edfio.read_bdf if self.is_bdf else edfio.read_edf)(raw, header_encoding="latin-1").signals

    def runs(self) -> list[tuple[int, int, float]]:
        """Unbroken runs of records: the first, the one after the last, and the seconds since the start."""
        if self._onset_at is None:
            return [(0, self.count, 0.0)]
        runs: list[tuple[int, int, float]] = []
        for record in range(self.count):
            at = len(self.header) + record * self.size + self._onset_at
            text = self.source.read(at, min(40, self.size - self._onset_at))
            onset_s = float(re.split(rb"[\x14\x15]", text)[0])
            if runs and onset_s - runs[-1][2] - (record - runs[-1][0]) * self.duration_s < 1e-4:
                runs[-1] = (runs[-1][0], record + 1, runs[-1][2])
            else:
                runs.append((record, record + 1, onset_s))
        return [(first, stop, onset_s - runs[0][2]) for first, stop, onset_s in runs]


def read(path: Path, key: str | None) -> SignalFile:
    records = _Records(path)
    if not records.count or not records.duration_s > 0:
        raise InputError(f"{path} holds no samples.")
    runs, readers, channels = records.runs(), {}, []
    for row, signal in enumerate(records.signals(0, 1)):
        each, rate_hz = signal.samples_per_data_record, signal.sampling_frequency
        first, stop = 0, round(runs[-1][2] * rate_hz) + (runs[-1][1] - runs[-1][0]) * each
        group, name = "", signal.label
        if found := _EXPORTED.fullmatch(signal.prefiltering):
            group, name = signal.transducer_type.partition(": ")[0], signal.transducer_type
            first, stop = min(int(found[1]), stop), min(int(found[2]), stop)
        elif re.match(r"fesd \d+;", signal.prefiltering):
            raise InputError(f"{path} was exported by a newer fesd: update fesd.")
        reader = readers.setdefault(
            (each, first, stop), partial(read_span, partial(_blocks, records, runs, each), first, stop)
        )
        unit, start_s = signal.physical_dimension, first / rate_hz if first else 0.0
        channels.append(Channel(name, rate_hz, unit, stop - first, reader, row, group, start_s))
    cut = (f"The file is cut off after {records.count} of its {records.declared} data records.",)
    notes = cut if records.count < records.declared else ()
    return SignalFile(path, "BDF" if records.is_bdf else "EDF", tuple(channels), notes)


def _blocks(
    records: _Records, runs: list[tuple[int, int, float]], each: int, rows: Sequence[int]
) -> Iterator[NDArray[Any]]:
    step, done = max(2 * BLOCK_VALUES // records.size, 1), 0
    for first, stop, onset_s in runs:
        lost = max(round(onset_s * each / records.duration_s) - done, 0)
        yield from reblock((), len(rows), lost, max(BLOCK_VALUES // len(rows), 1))
        for start in range(first, stop, step):
            signals = records.signals(start, min(step, stop - start))
            yield np.stack([_values(signals[row]) for row in rows])
        done += lost + (stop - first) * each


def _values(signal: Any) -> NDArray[np.float64]:
    if _EXPORTED.fullmatch(signal.prefiltering):
        return np.where(signal.digital == 0, np.nan, signal.data)
    return signal.data

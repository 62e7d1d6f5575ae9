"""Writes recordings as MCAP files that are readable whenever the writer dies."""

import contextlib
import itertools
import json
import os
import threading
import time
from pathlib import Path
from typing import IO, Any, cast

from mcap.writer import CompressionType, Writer

VERSION = 1
IDENTITY = "fesd"
"""The metadata record that opens each part: `version`, the recording's `id`, and `part` from 1."""
RIG = "fesd.rig"
"""The second metadata record: the writer's `metadata`, under `json`."""
_MAX_PENDING_BYTES = 1 << 20


class _Sink:
    """A buffer that keeps what a failed write left over, so the file is always a prefix of a valid one."""

    def __init__(self, descriptor: int) -> None:
        self.descriptor = descriptor
        self.pending = bytearray()
        self.written = 0

    def write(self, data: bytes) -> None:
        self.pending += data

    def tell(self) -> int:
        return self.written + len(self.pending)

    def drain(self) -> None:
        while self.pending:
            count = os.write(self.descriptor, self.pending)
            del self.pending[:count]
            self.written += count


class RecordingWriter:
    """One recording, in parts of about `rollover_bytes`. After an `OSError` it may be used again."""

    def __init__(
        self, folder: Path, metadata: dict[str, Any], rollover_bytes: int, file_mode: int = 0o600
    ) -> None:
        self.metadata = metadata
        """Each new part starts with this as it then is."""
        self._folder = folder.absolute()
        self._rollover_bytes = rollover_bytes
        self._file_mode = file_mode
        self._id = os.urandom(16).hex()
        self._name = time.strftime("%Y%m%d-%H%M%S")
        self._part = 0
        self._sink: _Sink | None = None
        # Finished parts wait here for `sync`, since an fsync can stall for seconds.
        self._unsynced: list[int] = []
        self._folder_synced = False
        self._lock = threading.Lock()
        # Whoever may read the files may also enter the folder.
        self._folder.mkdir(file_mode | (file_mode & 0o444) >> 2, parents=True, exist_ok=True)
        try:
            self._start_part()
            self.flush()
        except OSError:
            with contextlib.suppress(OSError):
                self.close()
            raise

    def write(self, topic: str, message: bytes, t_s: float) -> None:
        """Add a wire message that arrived at monotonic time `t_s`. If this raises, none of it is kept."""
        sink = self._open_sink()
        if sink.tell() >= self._rollover_bytes and self._channels:
            self._start_part()
        elif len(sink.pending) > _MAX_PENDING_BYTES:
            sink.drain()
        payload = message[message.find(0) + 1 :]
        if topic not in self._channels:
            encoding = "json" if payload.startswith(b"{") else "fesd-frame"
            self._channels[topic] = self._mcap.register_channel(topic, encoding, schema_id=0)
        t_ns = max(round(t_s * 1e9), 0)
        self._mcap.add_message(self._channels[topic], t_ns, payload, t_ns)

    def flush(self) -> None:
        """Hand everything to the kernel: from here on, killing the process loses none of it."""
        self._open_sink().drain()

    def sync(self) -> None:
        """Put what was flushed on the disk, against a power cut. Another thread may call this."""
        with self._lock:
            descriptors, self._unsynced = self._unsynced, []
            if self._sink:
                descriptors.append(os.dup(self._sink.descriptor))
            folder_synced, self._folder_synced = self._folder_synced, True
        try:
            for descriptor in descriptors:
                os.fsync(descriptor)
        finally:
            for descriptor in descriptors:
                os.close(descriptor)
        if not folder_synced:
            # Not every file system can sync a folder.
            with contextlib.suppress(OSError), contextlib.ExitStack() as stack:
                folder = os.open(self._folder, os.O_RDONLY)
                stack.callback(os.close, folder)
                os.fsync(folder)

    def close(self) -> None:
        try:
            self._end_part(None)
        finally:
            self.sync()

    def _open_sink(self) -> _Sink:
        if self._sink is None:
            raise ValueError("The recording is closed.")
        return self._sink

    def _start_part(self) -> None:
        if self._sink:
            self._sink.drain()
        rig = json.dumps(self.metadata, default=str)
        sink = self._create()
        self._part += 1
        try:
            self._end_part(sink)
        finally:
            # Without chunks the library holds no message back, and keeps no index that grows with the run.
            self._mcap = Writer(cast(IO[bytes], sink), compression=CompressionType.NONE, use_chunking=False)
            self._channels: dict[str, int] = {}
            self._mcap.start()
            self._mcap.add_metadata(
                IDENTITY, {"version": str(VERSION), "id": self._id, "part": str(self._part)}
            )
            self._mcap.add_metadata(RIG, {"json": rig})

    def _end_part(self, successor: _Sink | None) -> None:
        try:
            if self._sink:
                self._mcap.finish()
                self._sink.drain()
        finally:
            with self._lock:
                if self._sink:
                    self._unsynced.append(self._sink.descriptor)
                if len(self._unsynced) > 16:
                    os.close(self._unsynced.pop(0))
                self._sink, self._folder_synced = successor, False

    def _create(self) -> _Sink:
        for attempt in itertools.count(1):
            name = self._name + (f"_{attempt}" if attempt > 1 else "")
            path = self._folder / (f"{name}.part{self._part + 1:03}.mcap" if self._part else f"{name}.mcap")
            try:
                descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, self._file_mode)
            except FileExistsError:
                continue
            # The umask must not take the group's access away; FAT and some shares have no modes at all.
            with contextlib.suppress(OSError):
                os.fchmod(descriptor, self._file_mode)
            self.path, self._name = path, name
            return _Sink(descriptor)
        raise AssertionError

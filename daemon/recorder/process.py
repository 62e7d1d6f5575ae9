"""The recorder's process: every message of every publisher, handed to the operating system each 70 ms."""

import contextlib
import threading
import time
from importlib.metadata import version
from pathlib import Path

from ...protocol.faults import Fault
from ...protocol.frames import HEADER, decode_json, topic_of
from ...protocol.gaps import GapCounter
from ...protocol.topics import TOPICS
from ...records.recording.writer import RecordingWriter
from ..process.child import Child
from ..process.messages import FramesLost, Ready, RecordingTo, RecordTo, Reset
from ..process.names import publisher_names
from ..process.sockets import drain
from ..rig import private_files

FLUSH_S = 0.07
LAST_WORDS_S = 0.3
"""The others may have been told to stop at the same moment."""
SYNC_S = 1.0
"""A kill loses nothing that was flushed; a power cut, nothing that was synced."""
_JSON_TOPICS = {name for name, spec in TOPICS.items() if spec.json}


def serve(child: Child) -> None:
    recorder = _Recorder(child)
    child.await_go()
    child.beat_in_background()
    threading.Thread(target=recorder.sync, daemon=True).start()
    recorder.open()
    while not child.stopping:
        # Orders wait a round, so that all that was published before a visit's end lands in its own recording.
        orders = list(child.orders())
        time.sleep(FLUSH_S)
        recorder.record()
        for order in orders:
            if isinstance(order, RecordTo):
                recorder.move(order)
            elif order == Reset() and recorder.writer is None:
                recorder.open()
        child.worked()
    time.sleep(LAST_WORDS_S)
    recorder.record()
    recorder.close()


class _Recorder:
    def __init__(self, child: Child) -> None:
        self.child = child
        self.writer: RecordingWriter | None = None
        self._messages = child.sockets.subscribe(publisher_names(child.rig))
        self._gaps, self._path = GapCounter(), None
        self._place = RecordTo(**child.brief.recording)

    def move(self, place: RecordTo) -> None:
        if place.folder != self._place.folder:
            self.close()
            self._place = place
            self.open()

    def open(self) -> None:
        child, table, group = self.child, self.child.rig.recording, self.child.rig.access.group
        metadata = {
            "fesd_version": version("fesd"),
            "rig_path": str(child.config.path),
            "rig_text": child.config.text,
            "rig": child.rig.model_dump(mode="json"),
            **self._place.metadata,
            "streams": child.brief.streams,
            "wall_s": time.time(),
            "monotonic_s": time.monotonic(),
        }
        try:
            private_files.make_folder(folder := Path(self._place.folder), group)
            self.writer = RecordingWriter(
                folder, metadata, int(table.rollover_MB * 1e6), private_files.file_mode(group)
            )
        except OSError as error:
            self._fail(error)
        else:
            self._report_path(self.writer)
            child.report(Ready())

    def record(self) -> None:
        now, writer = time.monotonic(), self.writer
        try:
            for message in drain(self._messages):
                topic = topic_of(message)
                self._look_at(topic, message)
                if writer:
                    writer.write(topic, message, now)
            if writer:
                writer.flush()
                self._report_path(writer)
        except OSError as error:
            self._fail(error)

    def sync(self) -> None:
        while not self.child.stopping:
            time.sleep(SYNC_S)
            # A disk that fails here fails the next write too, which is reported.
            with contextlib.suppress(OSError, ValueError):
                if writer := self.writer:
                    writer.sync()

    def close(self) -> None:
        writer, self.writer = self.writer, None
        if writer:
            # A file without its ending opens like any other.
            with contextlib.suppress(OSError):
                writer.close()

    def _look_at(self, topic: str, message: bytes) -> None:
        if topic in _JSON_TOPICS:
            body = decode_json(message)
            seq = body["seq"]
            if body.get("event") == "calibrated":
                news = {"calibration": body["calibration"], "calibration_origin": body["origin"]}
                self._place.metadata.update(news)
                if self.writer:
                    self.writer.metadata = self.writer.metadata | news
        else:
            seq = HEADER.unpack_from(message, len(topic) + 1)[4]
        if lost := self._gaps.see(topic, seq):
            self.child.report(FramesLost(topic, lost))

    def _report_path(self, writer: RecordingWriter) -> None:
        if writer.path != self._path:
            self._path = writer.path
            self.child.report(RecordingTo(str(writer.path)))

    def _fail(self, error: OSError) -> None:
        self.close()
        text = f"Cannot record to {self._place.folder}: {error.strerror or error}; mend that, then reset."
        self.child.report_fault(Fault("recording_failed", text), down=True)

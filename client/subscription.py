"""Streams and events. A subscription outlives a restart of the daemon."""

from collections.abc import Iterator
from typing import Any, Generic, Self, TypeVar, cast

import zmq

from ..protocol.frames import Frame, decode, decode_json, topic_of
from ..protocol.gaps import GapCounter
from ..protocol.topics import TOPICS
from .link import NoDaemonError

Item = TypeVar("Item", Frame, dict[str, Any])
_DEFAULT: Any = object()


class Subscription(Generic[Item]):
    """For one thread at a time. Iterating waits for ever; `receive` has a time-out."""

    def __init__(self, socket: zmq.Socket[bytes], topics: tuple[str, ...], timeout_s: float) -> None:
        self._socket, self._topics, self._timeout_s, self._gaps = socket, topics, timeout_s, GapCounter()
        for topic in topics:
            socket.subscribe(f"{topic}\0")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __iter__(self) -> Iterator[Item]:
        while True:
            yield self.receive(None)

    @property
    def lost(self) -> int:
        """Frames that this subscriber missed, by reading too slowly or while reconnecting."""
        return self._gaps.lost

    @property
    def restarts(self) -> int:
        """How often a topic began again, with its publisher or the whole daemon."""
        return self._gaps.restarts

    def receive(self, timeout_s: float | None = _DEFAULT) -> Item:
        timeout_s = self._timeout_s if timeout_s is _DEFAULT else timeout_s
        if not self._socket.poll(None if timeout_s is None else int(1000 * timeout_s)):
            topics = ", ".join(self._topics)
            raise NoDaemonError(f"Nothing came on {topics} within {timeout_s:g} s; check fesd status.")
        return self._decode(self._socket.recv())

    def drain(self) -> list[Item]:
        """All that has arrived, without waiting."""
        items: list[Item] = []
        while self._socket.poll(0):
            items.append(self._decode(self._socket.recv()))
        return items

    def close(self) -> None:
        self._socket.close()

    def _decode(self, message: bytes) -> Item:
        topic = topic_of(message)
        item = decode_json(message) if topic in TOPICS and TOPICS[topic].json else decode(message)
        self._gaps.see(topic, item.seq if isinstance(item, Frame) else item["seq"])
        return cast(Item, item)

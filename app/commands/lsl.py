import hashlib
import platform
import signal
from contextlib import suppress
from typing import Annotated

import typer

from ...protocol.errors import InputError
from ..terminal.output import DEFAULT_RIG, JsonOption, RigOption, err, out, print_json, require_extra

POLL_S = 0.05


def command(
    rig: RigOption = DEFAULT_RIG,
    topic: Annotated[
        list[str] | None, typer.Option(help="A stream to offer, or event. Repeatable; without it, all.")
    ] = None,
    name: Annotated[str, typer.Option(help="The outlets are called NAME-topic.")] = "fesd",
    as_json: JsonOption = False,
) -> None:
    """Offer the rig's streams and events to the whole network as Lab Streaming Layer outlets, until Ctrl-C."""
    from ...client import Client
    from ...client.link import NoDaemonError

    require_extra("lsl", "pylsl")
    if not 0 < len(name) <= 64 or not name.isprintable() or set(name) & set("'\""):
        raise InputError("--name must be 1 to 64 printable characters, without quotes.")
    with Client(rig) as client:
        known = {stream.topic: stream for stream in client.status().streams}
        topics = list(dict.fromkeys(topic or [*known, "event"]))
        for unknown in set(topics) - {*known, "event"}:
            raise InputError(f"This rig has no stream {unknown!r}; it has {', '.join(known)} and event.")
        streams = [known[own] for own in topics if own != "event"]

        from ..lsl.outlets import Outlets

        origin = hashlib.sha256(ascii((platform.node(), rig.resolve())).encode()).hexdigest()[:12]
        outlets = Outlets(name, origin, streams, "event" in topics)
        frames = client.subscribe(*(stream.topic for stream in streams)) if streams else None
        events = client.events() if "event" in topics else None
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, signal.default_int_handler)
        with suppress(KeyboardInterrupt):
            err.print(f"Offering {', '.join(f'{name}-{own}' for own in topics)}. Ctrl-C ends this.")
            while True:
                with suppress(NoDaemonError):
                    if frames:
                        outlets.push(frames.receive(POLL_S))
                    elif events:
                        outlets.push_event(events.receive(POLL_S))
                for event in events.drain() if events else ():
                    outlets.push_event(event)
        lost = sum(subscription.lost for subscription in (frames, events) if subscription)
    if as_json:
        print_json({"samples": outlets.sent, "lost_frames": lost})
    else:
        out.print(f"Passed on {sum(outlets.sent.values())} samples; {lost} frames were lost on the way here.")

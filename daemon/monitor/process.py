"""The monitor's process. It has the lowest priority and works in batches, so it never delays the loop."""

import time
from collections.abc import Iterator

import numpy as np

from ...protocol.faults import Fault
from ...protocol.frames import Frame, decode
from ..process.child import Child
from ..process.sockets import drain
from ..supervisor.children import FROZEN_S
from .pipeline import Monitor

BATCH_S = 0.2


def serve(child: Child) -> None:
    monitor = Monitor(child.config)
    topics = {topic for estimator in monitor.estimators for topic in estimator.inputs}
    publishers = [
        name for name in child.board.names if name.startswith("source-") or name in ("gate", "loop")
    ]
    samples = child.wiring.subscribe(publishers, topics)
    if not child.rig.monitor.get("alerts", {}).get("rules"):
        # No rule waits for it, and a controller's estimate of strength changes over tens of seconds.
        child.vouches_s = 2 * FROZEN_S
    child.await_go()
    child.beat_in_background()
    child.report("ready")
    while not child.stopping:
        time.sleep(BATCH_S)
        for frame in joined([decode(message) for message in drain(samples)]):
            for item in monitor.feed(frame):
                if isinstance(item, Frame):
                    child.publisher.send(item)
                elif item.ramp_down:
                    child.report_fault(Fault("fatigue", item.text))
                else:
                    child.report("warning", text=item.text)
            child.worked()
        child.worked()


def joined(frames: list[Frame]) -> Iterator[Frame]:
    """Pulses first, then each topic's unbroken stretches as one frame, since a call costs more than a sample."""
    stretches: list[list[Frame]] = []
    for frame in sorted(frames, key=lambda frame: (frame.topic != "pulses", frame.topic)):
        last = stretches[-1][-1] if stretches else None
        follows = last and last.first_sample + last.data.shape[1] == frame.first_sample
        if last and follows and frame.rate_hz and (last.topic, last.valid) == (frame.topic, frame.valid):
            stretches[-1].append(frame)
        else:
            stretches.append([frame])
    for stretch in stretches:
        yield stretch[0]._replace(data=np.concatenate([frame.data for frame in stretch], axis=1))

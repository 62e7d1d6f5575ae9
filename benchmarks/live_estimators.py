"""How many times faster than real time the monitor's estimators run on emulated EMG at 5 kHz, by CPU time."""

import time
from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from evoked_rig import MAX_MA, RATE_HZ, frames, rig_of
from fesd.daemon.monitor.estimators import emg, mwave, nirs
from fesd.daemon.monitor.process import BATCH_S, joined
from fesd.protocol.frames import Frame
from fesd.sim_hw.tissue import Tissue
from fesd.sim_hw.tissue.motor_units import contraction
from threadpoolctl import threadpool_limits

DURATION_S = 40


def input_frames(muscles: int, channels: int, current_mA: float) -> list[Frame]:
    """Voluntary EMG under whatever the pulses evoke, so that no estimator idles."""
    effort = contraction(0, duration_s=DURATION_S).emg_mV[0].astype(np.float32)
    effort = np.stack([np.roll(effort, 12 * row) for row in range(channels)])
    tissue = Tissue(muscles, channels, RATE_HZ, MAX_MA, 0)
    blocks = [
        frame._replace(data=frame.data + effort[:, frame.first_sample :][:, : frame.data.shape[1]])
        if frame.topic == "emg"
        else frame
        for frame in frames(tissue, lambda _: [current_mA] * muscles, DURATION_S)
    ]
    # In the batches that the monitor's process makes.
    batches: defaultdict[int, list[Frame]] = defaultdict(list)
    for frame in blocks:
        batches[int(frame.t_s / BATCH_S + 1e-6)].append(frame)
    return [frame for batch in batches.values() for frame in joined(batch)]


def speed(muscles: int, channels: int, tables: Sequence[tuple[object, dict]], inputs: list[Frame]) -> float:
    rig, streams = rig_of(muscles, channels)
    estimators = []
    for module, table in tables:
        estimators.append(module.build(module.Settings(**table), rig, dict(streams)))
        streams |= {stream.topic: stream for stream in estimators[-1].streams}
    start_s = time.process_time()
    for frame in inputs:
        items = [frame]
        for estimator in estimators:
            for item in tuple(items):
                if isinstance(item, Frame) and item.topic in estimator.inputs:
                    items += estimator.feed(item)
    return DURATION_S / (time.process_time() - start_s)


def main() -> None:
    voluntary = {"topic": "emg_voluntary", "array": "bipolar", "spacing_mm": 10, "force_topic": "force"}
    everything = [(mwave, {"voluntary": True, "spacing_mm": 10}), (emg, voluntary), (nirs, {})]
    print("| tables | 2 channels | 64 channels |\n|---|---|---|")
    for name, tables, current_mA in (
        ("`[monitor.emg]`, empty, in a contraction", [(emg, {})], 0),
        ("`[monitor.emg]`, empty, under stimulation", [(emg, {})], 20),
        ("`mwave`, `emg` and `nirs`, with every estimator on", everything, 20),
    ):
        cells = []
        for muscles, channels in ((1, 2), (4, 64)):
            inputs = input_frames(muscles, channels, current_mA)
            cells.append(f"{np.median([speed(muscles, channels, tables, inputs) for _ in range(3)]):.0f}×")
        print("|", " | ".join([name, *cells]), "|")


if __name__ == "__main__":
    threadpool_limits(1)  # As in the daemon; idle BLAS threads spin, which counts as CPU time.
    main()

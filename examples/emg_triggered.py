"""Stimulate a muscle for a moment whenever the person tries to contract it.

Usage: python emg_triggered.py path/to/rig.toml EMG_CHANNEL MUSCLE INTENSITY [BURSTS]

Rest for the first two seconds, which set the threshold. INTENSITY is in the muscle's unit, mA or µs;
find a comfortable one with `fesd test-channel`.
"""

import sys
import time
from collections.abc import Iterator

import numpy as np
from fesd.client import Client, Constant, FesdError

WINDOW_S = 0.1
REST_S = 2.0
TIMES_REST = 3.0
WINDOWS_ABOVE = 3
"""In a row, so that a knock on the cable starts nothing."""
BURST_S = 1.0
RECOVERY_S = 0.3


def amplitudes(client: Client, row: int) -> Iterator[float]:
    """The ARV of each window from now on. A fresh subscription holds no old samples."""
    with client.subscribe("emg") as frames:
        samples: list[float] = []
        while True:
            frame = frames.receive()
            samples += frame.data[row].tolist() if frame.valid else [np.nan] * frame.data.shape[1]
            size = round(WINDOW_S * frame.rate_hz)
            while len(samples) >= size:
                window, samples = np.array(samples[:size]), samples[size:]
                yield float(np.abs(window - window.mean()).mean())


def await_effort(client: Client, row: int, threshold: float) -> None:
    """Returns at a rise from rest, so that a spasm or a loose electrode cannot trigger burst after burst."""
    rested, above = False, 0
    for arv in amplitudes(client, row):
        rested = rested or arv < threshold
        above = above + 1 if rested and arv > threshold else 0
        if above >= WINDOWS_ABOVE:
            return


def main(rig: str, emg_channel: str, muscle: str, intensity: float, bursts: float = 5) -> None:
    with Client(rig) as client:
        status = client.status()
        emg = [name for stream in status.streams if stream.topic == "emg" for name in stream.channels]
        muscles = [channel.name for channel in status.channels]
        if emg_channel not in emg or muscle not in muscles:
            sys.exit(f"Choose an EMG channel of {emg} and a muscle of {muscles}.")
        row = emg.index(emg_channel)
        resting = np.fromiter(amplitudes(client, row), float, round(REST_S / WINDOW_S))
        threshold = TIMES_REST * float(np.median(resting))
        if not threshold > 0:
            sys.exit(f"{emg_channel} is flat or invalid: check its leads.")
        print(f"Threshold {threshold:.3g}. Contract to stimulate {muscle}.", flush=True)
        burst = Constant(intensities=[intensity * (name == muscle) for name in muscles], duration_s=BURST_S)
        for number in range(1, int(bursts) + 1):
            await_effort(client, row, threshold)
            client.mark(f"EMG trigger {number}")
            # The EMG is not read during a burst, whose M-waves would pass for effort.
            # A stop or a fault raises here, and so ends the session.
            with client.start(burst) as run:
                run.wait()
            print(f"Burst {number}", flush=True)
            time.sleep(RECOVERY_S)


if __name__ == "__main__":
    if len(sys.argv) not in (5, 6):
        sys.exit(__doc__)
    try:
        main(*sys.argv[1:4], *map(float, sys.argv[4:]))
    except FesdError as error:
        sys.exit(str(error))

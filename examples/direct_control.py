"""A control law in a process of its own: it reads angles and streams intensities, which pass the gate.

Usage: python direct_control.py path/to/rig.toml [SECONDS]
"""

import sys
import time

import numpy as np
from fesd.client import Client, Direct

TARGET_DEG = (10.0, -5.0)
PERIOD_S, RATE_PER_S = 0.05, 2.5


def main(rig: str, duration_s: float = 5) -> None:
    with Client(rig) as client:
        calibration = client.calibration()
        muscles, joints = calibration["muscles"], [joint["name"] for joint in calibration["joints"]]
        measured = next(stream for stream in client.status().streams if stream.topic == "angles").channels
        rows = [measured.index(name) for name in joints]
        gains = RATE_PER_S * PERIOD_S * np.linalg.pinv(np.array([muscle["slopes"] for muscle in muscles]).T)
        low, high = np.array([(muscle["threshold"], muscle["saturation"]) for muscle in muscles]).T
        levels, error_deg = low, np.zeros(len(joints))
        with client.subscribe("angles") as angles, client.start(Direct()) as run:
            for _ in range(round(duration_s / PERIOD_S)):
                if not run.active:
                    run.wait()
                    return
                newest = (angles.drain() or [angles.receive()])[-1]
                error_deg = TARGET_DEG - newest.data[rows, -1]
                levels = np.clip(levels + gains @ error_deg, low, high)
                # Each request holds for Direct.hold_s, so the pulses stop if this loop does.
                run.set_intensities(levels.tolist())
                time.sleep(PERIOD_S)
        print(f"Final error: {np.linalg.norm(error_deg):.2f}°")


if __name__ == "__main__":
    main(sys.argv[1], *map(float, sys.argv[2:]))

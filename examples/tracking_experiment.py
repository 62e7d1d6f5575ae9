"""Compare controllers on one circle, with a mark in the recording before each trial.

Usage: python tracking_experiment.py path/to/rig.toml [PERIOD_S [CYCLES]]
"""

import sys
import time

from fesd.client import Circle, Client

CONTROLLERS = ("pid-rising", "feedforward")
REST_S = 1.0


def main(rig: str, period_s: float = 10, cycles: float = 2) -> None:
    with Client(rig) as client:
        if not client.status().calibrated:
            client.calibrate()
        for controller in CONTROLLERS:
            client.mark(f"Trial with {controller}")
            result = client.track(Circle(radius_deg=15, period_s=period_s, cycles=cycles), controller)
            print(f"{controller}: err {result.err_cm:.2f} cm, SDv {result.sdv_cm_s:.2f} cm/s")
            time.sleep(REST_S)
        print(f"Recorded in {client.status().recording}")


if __name__ == "__main__":
    main(sys.argv[1], *map(float, sys.argv[2:]))

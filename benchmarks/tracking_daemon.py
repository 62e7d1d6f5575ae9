"""err and SDv through the real-time daemon and the emulated isolator rig, on the wrist of seed 100."""

import tempfile
import time

import numpy as np
from fesd.app.running_rig import RunningRig
from fesd.client import Circle

RUNS = (("pid-rising", 2), ("feedforward", 2), ("learning", 10))
REST_S = 5.0

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, RunningRig(folder, seed=100) as rig:
        for controller, cycles in RUNS:
            for period_s in (10, 3):
                result = rig.client.track(Circle(period_s=period_s, cycles=cycles), controller)
                err_cm = np.mean(result.details["cycle_err_cm"][-2:])
                print(
                    f"{controller}, {period_s} s: err {err_cm:.3f} cm, SDv {result.sdv_cm_s:.2f} cm/s",
                    flush=True,
                )
                time.sleep(REST_S)

"""Hardware-in-the-loop tests of a lab's own client. Run with: pytest examples/test_with_emulated_rig.py

The `fesd_rig` fixture comes with fesd. It starts the emulated devices and the real daemon for each test.
"""

import time

import pytest
from fesd.app.running_rig import RunningRig
from fesd.client import Client, FesdError
from fesd.protocol.tasks import Direct


def burst(client: Client, current_mA: float, duration_s: float) -> None:
    """The code under test: it stimulates the first of four muscles."""
    with client.start(Direct()) as run:
        end_s = time.monotonic() + duration_s
        while run.active and time.monotonic() < end_s:
            run.set_intensities([current_mA, 0, 0, 0])
            time.sleep(0.03)
        if not run.active:
            run.wait()  # Raises the fault that ended it.


@pytest.mark.fesd_rig(devices="p24", uncalibrated=True)
def test_a_burst_reaches_one_muscle_and_ends_at_an_electrode_error(fesd_rig: RunningRig) -> None:
    burst(fesd_rig.client, 8.0, 1.0)
    assert {(pulse.channel, pulse.current_mA) for pulse in fesd_rig.pulses()} == {(0, 8.0)}

    failed_s = fesd_rig.inject("electrode")
    with pytest.raises(FesdError, match=r"(?i)electrode"):
        burst(fesd_rig.client, 8.0, 5.0)
    assert fesd_rig.pulses()[-1].t_s < failed_s + 0.2

    fesd_rig.undo()
    fesd_rig.client.reset()
    assert fesd_rig.wait_for("idle").fault is None

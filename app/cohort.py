"""Model limbs, calibrated and driven on the virtual clock."""

from ..control.calibration import Calibration
from ..daemon.virtual import VirtualRig
from ..protocol.tasks import Calibrate
from ..sim_hw.limbs import make_limb

REST_S = 10.0
"""Between the calibration and the run."""


def calibrated(limb: str, seed: int, short: bool = False) -> tuple[VirtualRig, Calibration]:
    rig = VirtualRig(make_limb(limb, seed))
    calibration = rig.calibrate(Calibrate(short=short))
    rig.rest(REST_S)
    return rig, calibration

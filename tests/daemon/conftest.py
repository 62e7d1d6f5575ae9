from pathlib import Path

import pytest
from fesd.daemon.rig.tables import Rig

LIMITS = {"max_rate_hz": 25, "max_charge_uC": 12, "max_density_mA_cm2": 2, "max_on_s": 60, "min_rest_s": 5}
BY_CURRENT = {
    "name": "ECR",
    "output": 3,
    "electrode_cm2": 9,
    "width_us": 200,
    "max_current_mA": 30,
    "max_rise_mA": 10,
}
BY_WIDTH = {
    "name": "FCR", "output": 6, "electrode_cm2": 4, "intensity": "width",
    "current_mA": 20, "max_width_us": 400, "max_rise_us": 100,
}  # fmt: skip


@pytest.fixture(scope="session")
def make_rig():
    """Two channels, one of each kind, on one joint."""

    def make(limits=None, **tables):
        base = {
            "version": 1,
            "sources": {"daq": {"driver": "any"}},
            "limits": LIMITS | (limits or {}),
            "channels": [BY_CURRENT, BY_WIDTH],
            "joints": [{"name": "flexion", "min_deg": -40, "max_deg": 60}],
        }
        return Rig.model_validate(base | tables, context={"folder": Path()})

    return make

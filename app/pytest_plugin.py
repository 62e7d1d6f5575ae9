"""The `fesd_rig` fixture. pytest loads this in every project where fesd is installed, so it imports nothing yet."""

from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import pytest

if TYPE_CHECKING:
    from .running_rig import RunningRig


def pytest_configure(config: pytest.Config) -> None:
    config.addinivalue_line("markers", "fesd_rig(**options): options of `fesd sim` for the fesd_rig fixture")


@pytest.fixture
def fesd_rig(request: pytest.FixtureRequest, tmp_path: Path) -> "Iterator[RunningRig]":
    """An emulated rig with the real daemon on it, idle and calibrated."""
    from .running_rig import RunningRig

    options = {}
    for marker in reversed(list(request.node.iter_markers("fesd_rig"))):
        options |= marker.kwargs
    with RunningRig(tmp_path / "rig", **options) as rig:
        yield rig

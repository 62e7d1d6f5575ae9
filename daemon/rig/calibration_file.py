"""The rig's calibration file."""

import itertools
import os
from pathlib import Path

from ...control.activity import Setup
from ...control.calibration import Calibration
from ...protocol.errors import InputError
from ...protocol.text import read_text

MAX_BYTES = 8 * 1024 * 1024


def read(path: Path, setup: Setup) -> Calibration:
    if not path.exists():
        raise InputError(f"This rig has no calibration ({path}); run fesd calibrate first.")
    calibration = Calibration.parse(read_text(path, "calibration", MAX_BYTES))
    calibration.check_fits(setup)
    return calibration


def save(path: Path, calibration: Calibration) -> None:
    """The file is whole at every moment, and the one before it stays, with a number in its name."""
    draft = path.with_suffix(".new")
    with draft.open("w", encoding="utf-8") as file:
        file.write(calibration.model_dump_json())
        file.flush()
        os.fsync(file.fileno())
    if path.exists():
        names = (path.with_suffix(f".{number}.json") for number in itertools.count(1))
        next(name for name in names if not name.exists()).write_bytes(path.read_bytes())
    draft.replace(path)

"""The rig's calibration file. Run as a module, this fits one, in a process of its own."""

import itertools
import json
import os
import sys
from pathlib import Path

from pydantic import TypeAdapter, ValidationError

from ..control.activity import Setup
from ..control.calibration import Calibration
from ..protocol.errors import FesdError, InputError
from ..protocol.model import explain
from ..protocol.text import read_text
from . import realtime

MAX_BYTES = 8 * 1024 * 1024


def read(path: Path, setup: Setup) -> Calibration:
    if not path.exists():
        raise InputError(f"This rig has no calibration ({path}); run fesd calibrate first.")
    try:
        calibration = Calibration.model_validate_json(read_text(path, "calibration", MAX_BYTES))
    except ValidationError as error:
        raise InputError(f"In {path}, {explain(error)}; run fesd calibrate again.") from None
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


def _fit() -> None:
    realtime.die_with(int(sys.argv[1]))
    realtime.drop_priority()
    from ..control.identify import identify

    job = json.load(sys.stdin)
    try:
        save(Path(job["path"]), identify(TypeAdapter(Setup).validate_python(job["setup"]), job["responses"]))
    except FesdError as error:
        print(error)
    except OSError as error:
        print(f"Cannot save {job['path']}: {error.strerror}.")


if __name__ == "__main__":
    _fit()

"""Reads the file that `fesd fatigue-test` saves."""

import json
from pathlib import Path

from ....protocol.errors import InputError
from ....protocol.model import validate_saved
from ....protocol.text import read_text
from ....signals.evoked.model import VERSION, FatigueModel

MAX_BYTES = 64 * 1024
MEND = "; make a model with fesd fatigue-test"


def read_model(path: Path) -> FatigueModel:
    try:
        fields = json.loads(read_text(path, "fatigue model", MAX_BYTES))
    except (ValueError, RecursionError):
        raise InputError(f"{path} is not JSON{MEND}.") from None
    return validate_saved(FatigueModel, fields, VERSION, path, MEND)

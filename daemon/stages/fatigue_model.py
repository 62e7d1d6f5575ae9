"""Reads the file that `fesd fatigue-test` saves."""

import json
from pathlib import Path

from pydantic import ValidationError

from ...protocol.errors import InputError
from ...protocol.model import explain
from ...protocol.text import read_text
from ...signals.evoked.model import VERSION, FatigueModel

MAX_BYTES = 64 * 1024


def read_model(path: Path) -> FatigueModel:
    try:
        fields = json.loads(read_text(path, "fatigue model", MAX_BYTES))
    except (ValueError, RecursionError):
        raise InputError(f"{path} is not JSON; make a model with fesd fatigue-test.") from None
    if isinstance(fields, dict) and fields.get("version", VERSION) != VERSION:
        raise InputError(f"{path} has version {str(fields['version'])[:20]}, but this fesd reads {VERSION}.")
    try:
        return FatigueModel.model_validate(fields)
    except ValidationError as error:
        raise InputError(f"In {path}, {explain(error)}; make a model with fesd fatigue-test.") from None

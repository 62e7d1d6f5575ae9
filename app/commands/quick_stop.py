"""`fesd stop` without Typer, Rich or pydantic, whose imports would keep the pulses going three times as long."""

import json
import sys
from pathlib import Path

from ...client.link import Link
from ...protocol.errors import FesdError, InputError


def stop(rig: Path, as_json: bool, reason: str | None = None) -> None:
    # The rig file is not read, so a rig can be stopped even while its file is broken.
    link = Link(rig, timeout_s=2.0)
    reply = link.call("stop", **({"reason": reason} if reason else {}))
    stopped, held = reply["stopped"], reply.get("held", False)
    words = (
        "Stopped. Nothing stimulates until fesd reset."
        if held
        else "Stopped."
        if stopped
        else "Nothing was running."
    )
    print(json.dumps({"stopped": stopped, "held": held}) if as_json else words, flush=True)
    link.close()


def run_if_plain(arguments: list[str]) -> None:
    """Exits, unless the arguments need the full parser."""
    match [word for word in arguments if word != "--json"]:
        case []:
            rig = "rig.toml"
        case ["--rig", rig]:
            pass
        case [word] if word.startswith("--rig="):
            rig = word.removeprefix("--rig=")
        case _:
            return
    try:
        stop(Path(rig), "--json" in arguments)
    except FesdError as error:
        print(error, file=sys.stderr)
        if "--json" in arguments:
            print(json.dumps({"error": str(error)}))
        sys.exit(2 if isinstance(error, InputError) else 1)
    sys.exit(0)

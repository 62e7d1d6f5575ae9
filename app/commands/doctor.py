import re
from pathlib import Path
from typing import Annotated

import typer

from ...protocol.errors import InputError
from ..setup.rig_text import BLANK
from ..terminal.output import DEFAULT_RIG, JsonOption, out, print_json

STYLES = {"ok": "green", "warning": "yellow", "error": "bold red"}


def command(
    rig: Annotated[
        Path | None,
        typer.Option("--rig", help="The rig file.", show_default=f"{DEFAULT_RIG}, if there is one"),
    ] = None,
    as_json: JsonOption = False,
) -> None:
    """Check a rig's file, ports, permissions and drivers, and this computer. It never stimulates."""
    from ...daemon.rig.config import MAX_BYTES, load
    from ...protocol.text import read_text
    from ..setup import doctor_checks

    rig = rig or (DEFAULT_RIG if DEFAULT_RIG.exists() else None)
    checks = list(doctor_checks.of_computer())
    if rig:
        text = read_text(rig, "rig file", MAX_BYTES)
        try:
            checks += doctor_checks.of_rig(load(rig, text))
        except InputError as error:
            blanks = len(re.findall(rf"^# \w+ =.*# {BLANK}", text, re.MULTILINE))
            raise InputError(
                f"{error} Keys still marked {BLANK}: {blanks}." if blanks else str(error)
            ) from None
    else:
        checks += doctor_checks.of_attached_devices()
    healthy = all(finding.status != "error" for _, finding in checks)
    if as_json:
        findings = [{"part": part, **finding._asdict()} for part, finding in checks]
        print_json({"ok": healthy, "rig": rig and rig.absolute(), "findings": findings})
    else:
        for part, (status, sentence) in checks:
            out.print(f"{status:<8}", style=STYLES.get(status), end="")
            out.print(f"{part}: {sentence}")
        if not rig:
            out.print("No rig file was checked; name one with --rig.")
    if not healthy:
        raise typer.Exit(1)

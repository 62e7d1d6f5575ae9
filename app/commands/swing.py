from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ...protocol.errors import InputError
from ..terminal.output import DEFAULT_RIG, JsonOption, err
from ..terminal.trial_options import NameOption, NotesOption, named

if TYPE_CHECKING:
    from ...protocol.commands import RunStatus
    from ...protocol.tasks import Swing


def command(
    rig: Annotated[Path | None, typer.Option(help="The rig file.", show_default=str(DEFAULT_RIG))] = None,
    strides: Annotated[int, typer.Option(min=1, max=2000, help="How many.")] = 20,
    period: Annotated[float, typer.Option(min=0.5, max=30, metavar="S", help="Of one stride.")] = 2.5,
    bursts: Annotated[
        Path | None,
        typer.Option(metavar="FILE.toml", help="Your own bursts and peaks, instead of walking's."),
    ] = None,
    limb: Annotated[
        str | None, typer.Option(help="Instead of a rig: leg or module:factory, on the virtual clock.")
    ] = None,
    seed: Annotated[int, typer.Option(min=0, help="With --limb: each seed gives another one.")] = 0,
    name: NameOption = "",
    notes: NotesOption = "",
    as_json: JsonOption = False,
) -> None:
    """Swing a leg, and correct each stride's bursts toward peak hip, knee and ankle angles."""
    from ..terminal.follow_run import conclude, follow, owner

    if limb and rig:
        raise InputError("Give either --rig or --limb.")
    if seed and not limb:
        raise InputError("--seed goes with --limb.")
    task = _task({"strides": strides, "stride_s": period}, bursts)
    if limb:
        status = _simulate(task, limb, seed)
    else:
        with owner(rig or DEFAULT_RIG) as client:
            status = follow(client, named(task, name, notes))
    conclude(status, status.result, _table(task, status.result), as_json)


def _task(keys: dict[str, Any], path: Path | None) -> "Swing":
    import tomllib

    from pydantic import ValidationError

    from ...protocol.model import explain
    from ...protocol.tasks import Swing
    from ...protocol.text import read_text

    if path:
        try:
            tables = tomllib.loads(read_text(path, "file of bursts", 65_536))
        except (ValueError, RecursionError) as error:
            raise InputError(f"In {path}, the TOML is broken: {error}.") from None
        if tables.get("version") != 1 or tables.keys() != {"version", "bursts"}:
            raise InputError(f"{path} must hold version = 1 and [[bursts]] tables, and nothing else.")
        keys["bursts"] = tables["bursts"]
    try:
        return Swing.model_validate(keys)
    except ValidationError as error:
        raise InputError(f"In {path or 'the task'}, {explain(error)}.") from None


def _simulate(task: "Swing", limb: str, seed: int) -> "RunStatus":
    from ...protocol.commands import PulseCounts, RunStatus
    from ..sim.cohort import calibrated

    rig, calibration = calibrated(limb, seed)
    outcome = rig.run(task, calibration)
    for warning in outcome.warnings:
        err.print(warning)
    return RunStatus.model_construct(
        id=1,
        outcome="fault" if outcome.fault else "done",
        text=outcome.fault.text if outcome.fault else "",
        result=outcome.result,
        pulses=PulseCounts(**outcome.result["pulses"]),
        warnings=tuple(outcome.warnings),
    )


def _table(task: "Swing", result: dict[str, Any]) -> list[str]:
    heads = [f"{burst.joint} {burst.peak}" for burst in task.bursts]

    def row(label: object, angles_deg: list[float] | None) -> str:
        cells = [f"{a:{len(head)}.1f}" for a, head in zip(angles_deg or (), heads, strict=False)]
        return "  ".join([f"{label:>6}", *(cells or ["pulses were missed"])])

    settled = result.get("settled_stride")
    return [
        "  ".join(["stride", *heads]),
        row("target", [burst.target_deg for burst in task.bursts]),
        *(row(*each) for each in enumerate(result.get("peaks_deg", ()), 1)),
        f"Every peak is within 3° from stride {settled} on." if settled else "The peaks have not settled.",
    ]

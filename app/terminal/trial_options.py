"""Flags that name a trial when it is run, and that choose it from a recording afterwards."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, TypeVar

import typer

from ...protocol.errors import InputError

if TYPE_CHECKING:
    from ...protocol.model import Model
    from ...records.recording import Recording

NameOption = Annotated[str, typer.Option(metavar="TEXT", help="The trial's name, for exports and reports.")]
NotesOption = Annotated[str, typer.Option(metavar="TEXT", help="Saved with the trial in the recording.")]
TrialOption = Annotated[
    str | None, typer.Option(metavar="RUN", help="Only the run with this name or number.")
]
SpanOption = Annotated[
    tuple[float, float] | None,
    typer.Option(metavar="FROM TO", help="Only these seconds, counted from the recording's start."),
]
AnyTask = TypeVar("AnyTask", bound="Model")


def named(task: AnyTask, name: str, notes: str) -> AnyTask:
    from ...client.run import checked

    return checked(type(task), **(dict(task) | {"name": name, "notes": notes}))


def open_chosen(path: Path, trial: str | None, span: tuple[float, float] | None) -> "Recording":
    from ...records.recording import open_recording
    from ...records.recording.excerpt import cut_span, cut_trial

    if trial is not None and span:
        raise InputError("Give either --trial or --span.")
    recording = open_recording(path)
    return (
        cut_trial(recording, trial)
        if trial is not None
        else cut_span(recording, *span)
        if span
        else recording
    )

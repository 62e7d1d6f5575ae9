from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer

from ..terminal.output import JsonOption, out, print_json
from ..terminal.trial_options import SpanOption, TrialOption, open_chosen


def command(
    recording: Annotated[Path, typer.Argument(metavar="RECORDING", help="Any part of a recording (.mcap).")],
    to: Annotated[Path, typer.Option("--to", metavar="OUT", help="A .bdf, .h5 or .csv file.")],
    streams: Annotated[
        list[str] | None, typer.Option("--stream", help="Only this stream, such as emg. Repeatable.")
    ] = None,
    bids: Annotated[
        str | None,
        typer.Option(
            metavar="NAME",
            help="Add it to the BIDS dataset in the folder OUT, as sub-01_task-circle. "
            "`auto` takes the participant, visit and run from the recording.",
        ),
    ] = None,
    trial: TrialOption = None,
    span: SpanOption = None,
    force: Annotated[bool, typer.Option("--force", help="Replace an earlier export.")] = False,
    as_json: JsonOption = False,
) -> None:
    """Write a recording's streams, pulses and events as BDF+, HDF5, CSV or BIDS-EMG."""
    from ...records.export.formats import export

    chosen = open_chosen(recording, trial, span)
    done = export(chosen, to, topics=streams, bids_name=bids, force=force)
    if as_json:
        print_json(asdict(done))
        return
    if trial is not None:
        run = chosen.metadata["excerpt"]
        out.print(f"Run {run['run']}: {run['name'] or run['kind']}")
    out.print(f"Wrote {done.duration_s:.1f} s of {', '.join(done.streams)} to {to}.")
    out.print(f"Pulses: {done.pulses}. Events: {done.events}. Gaps: {done.gaps}.")
    for note in done.notes:
        out.print(note)

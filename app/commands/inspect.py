from dataclasses import asdict

from ..analysis.signal_options import FileArgument, KeyOption, RateOption
from ..terminal.output import JsonOption, out, print_json


def command(
    file: FileArgument, key: KeyOption = None, rate_hz: RateOption = None, as_json: JsonOption = False
) -> None:
    """List the channels of a recording or of another program's file, in the file's order and units."""
    from ...records.files import open_signals
    from ...records.importing.statistics import describe

    opened = open_signals(file, key=key, rate_hz=rate_hz)
    channels = describe(opened)
    notes = list(opened.notes)
    if channels and not any(channel.rate_hz for channel in channels):
        notes.append("The file states no sample rate: give it in Hz with --rate.")
    if as_json:
        print_json({"format": opened.format, "channels": [asdict(c) for c in channels], "notes": notes})
        return
    rows: list[tuple[str, ...]] = [
        ("#", "name", "unit", "rate (Hz)", "samples", "missing", "mean", "SD", "min", "max")
    ]
    for number, c in enumerate(channels):
        rate = f"{c.rate_hz:.8g}" if c.rate_hz else "?"
        figures = (f"{value:.4g}" if c.samples else "" for value in (c.mean, c.sd, c.min, c.max))
        rows.append((str(number), c.name, c.unit, rate, str(c.samples), str(c.missing), *figures))
    out.print(f"{file}: {opened.format}, {len(channels)} channel{'' if len(channels) == 1 else 's'}")
    # Plain columns are never cut or wrapped, however narrow the terminal, and so survive a pipe.
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        cells = (f"{cell:{'<' if i in (1, 2) else '>'}{widths[i]}}" for i, cell in enumerate(row))
        out.print("  ".join(cells))
    if {channel.rate_hz is None for channel in channels} == {True, False}:
        out.print("? marks a channel that has no fixed rate, or whose rate the file does not state.")
    for note in notes:
        out.print(note)

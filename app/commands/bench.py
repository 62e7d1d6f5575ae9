from pathlib import Path
from typing import Annotated

import typer

from ..terminal.output import JsonOption, out, print_json, progress_bar
from ..terminal.output_files import check_outputs


def command(
    rounds: Annotated[int, typer.Option(min=1, max=1000)] = 5,
    seconds: Annotated[float, typer.Option(min=1, max=60, help="Of tracking in each round.")] = 8.0,
    loop_rate: Annotated[int, typer.Option(min=20, max=1000, help="In Hz; pulses stay at 20 Hz.")] = 20,
    figure: Annotated[Path | None, typer.Option(metavar="OUT.png", help="Plot the distributions.")] = None,
    as_json: JsonOption = False,
) -> None:
    """Measure this computer: the daemon's latency and jitter beside bare ZeroMQ, a bare loop and ezmsg."""
    from rich.table import Table

    from ..bench.figure import draw
    from ..bench.rounds import measure

    check_outputs((), figure)
    with progress_bar() as bar:
        job = bar.add_task("measuring", total=rounds)
        found = measure(rounds, seconds, loop_rate, lambda: bar.advance(job))
    if figure:
        draw(figure, found.times_s)
    summary = found.summary()
    if as_json:
        return print_json(summary)
    table = Table("time (ms)", box=None)
    for title in ("median", "99 %", "worst", "count"):
        table.add_column(title, justify="right")
    for name, figures in summary["times"].items():
        *times_ms, count = figures.values()
        table.add_row(name, *(f"{time_ms:.3f}" for time_ms in times_ms), str(count))
    out.print(table)
    for name, ratio in summary["ratios"].items():
        out.print(f"{name:<24}{'needs the bench extra' if ratio is None else f'{ratio:.2f}'}")
    missed = summary["missed_ticks"]
    out.print(f"Missed ticks: {missed['fesd']}; the bare loop missed {missed['bare_loop']}.")
    out.print(
        f"All processes: {summary['cpu_percent_of_one_core']:.1f} % of one core, {summary['pss_MB']:.0f} MB."
    )
    return None if summary["realtime"] else out.print("Real-time priority was refused; see fesd doctor.")

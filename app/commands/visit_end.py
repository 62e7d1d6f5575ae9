from ..terminal.output import DEFAULT_RIG, JsonOption, RigOption, out, print_json


def command(rig: RigOption = DEFAULT_RIG, as_json: JsonOption = False) -> None:
    """End the visit, and close its recording."""
    from ...client import Client

    with Client(rig) as client:
        before = client.status()
        client.end_visit()
    if as_json:
        print_json(before.model_dump(include={"participant", "visit", "recording"}))
    elif visit := before.visit:
        out.print(f"Visit {visit.number} of {visit.participant} has ended.")
        if before.recording:
            out.print(f"Its recording is {before.recording}")

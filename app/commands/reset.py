from ..terminal.output import DEFAULT_RIG, JsonOption, RigOption, out, print_json


def command(rig: RigOption = DEFAULT_RIG, as_json: JsonOption = False) -> None:
    """Clear a latched fault or stop. It starts nothing."""
    from ...client import Client

    with Client(rig) as client:
        fault = client.status().fault
        client.reset()
        state = client.status().state
    if as_json:
        print_json({"cleared": fault, "state": state})
    else:
        out.print(f"Cleared: {fault}" if fault else "There was no fault.")

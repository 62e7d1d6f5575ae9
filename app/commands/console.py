from ..terminal.output import DEFAULT_RIG, JsonOption, RigOption, print_json


def command(rig: RigOption = DEFAULT_RIG, as_json: JsonOption = False) -> None:
    """Open a window to test channels, calibrate, track and watch. Esc or Space stops the rig."""
    from ..console.launch import show

    show(rig)
    if as_json:
        print_json({"rig": rig.absolute()})

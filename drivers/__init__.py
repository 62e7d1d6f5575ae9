"""One module per device, behind `Source` and `Stimulator`."""

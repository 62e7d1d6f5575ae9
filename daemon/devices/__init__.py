"""The daemon's side of the drivers: reading a source, tending the stimulator, and their shared clock."""

"""Action potentials in nerve and needle recordings: detection, sorting and live assignment."""

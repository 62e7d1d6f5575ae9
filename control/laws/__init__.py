"""Control laws, which turn a target and the measured angles into intensities, and their parts."""

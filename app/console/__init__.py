"""The operator's window: an ordinary client of the daemon."""

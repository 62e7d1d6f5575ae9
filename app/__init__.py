"""The `fesd` command: wiring and presentation."""

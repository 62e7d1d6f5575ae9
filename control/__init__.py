"""Identification, allocation, control laws, targets and metrics. No I/O, no clock."""

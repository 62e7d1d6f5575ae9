"""A reader per file format. Each is `read(path, key)`, and returns a `SignalFile`."""

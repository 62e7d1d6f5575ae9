"""The service: configuration, supervisor, loop, gate, monitor and recorder."""

"""The daemon's first process: it starts the others, keeps track of runs, and serves the clients."""

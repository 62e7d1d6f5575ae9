"""What all of the daemon's processes share: messages, sockets, shared memory and priorities."""

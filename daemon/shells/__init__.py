"""The thin shells that put the loop, the gate, the sources, the monitor and the recorder on sockets."""

"""An NI DAQ device behind a gRPC server, and the stimulators that hang on its outputs."""

"""National Instruments DAQ devices, through a local NI-DAQmx driver or an NI gRPC Device Server."""

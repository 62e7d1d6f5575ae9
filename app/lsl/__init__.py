"""`fesd lsl`: a rig's streams, passed on to Lab Streaming Layer."""

"""The rig file and the calibration that lies beside it."""

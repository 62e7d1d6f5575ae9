"""`fesd sim`: an emulated rig, with its folder, rig file and calibration."""

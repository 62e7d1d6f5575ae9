"""The rig file, and the files beside it: calibrations and participants."""

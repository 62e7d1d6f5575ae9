"""The monitor's estimators: `[monitor.NAME]` in a rig file turns on the module of that name."""

"""The monitor: live estimates of fatigue and of single units."""

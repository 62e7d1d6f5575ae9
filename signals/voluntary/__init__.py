"""Indices of fatigue in voluntary EMG."""

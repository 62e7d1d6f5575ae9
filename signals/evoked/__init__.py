"""Evoked EMG: M-waves, and what they say of fatigue. The methods follow Watanabe et al."""

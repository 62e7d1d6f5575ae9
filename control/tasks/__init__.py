"""The activities that carry out a client's tasks: tracking, swinging, and fixed or streamed intensities."""

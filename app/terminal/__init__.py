"""What the commands share in a terminal: options, output, progress and key presses."""

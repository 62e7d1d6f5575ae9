"""Topics, frames, commands and events."""

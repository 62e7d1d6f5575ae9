"""Serial devices on pseudo-terminals, written from their manuals."""

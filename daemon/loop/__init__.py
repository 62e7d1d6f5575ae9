"""The loop: its logic, its process, and the same logic in replay and on a virtual clock."""

"""Emulated limbs: for `fesd sim` and `demo` in real time, for `simulate` and `compare` on the virtual clock."""

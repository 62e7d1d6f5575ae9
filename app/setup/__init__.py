"""Setting a rig up: the files that `fesd init` writes, and the checks of `fesd doctor`."""

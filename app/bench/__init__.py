"""`fesd bench`: the real daemon beside the machine's floor and its nearest peer, in one run."""

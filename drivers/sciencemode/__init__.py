"""What Hasomed's RehaStim2 and P24 share."""

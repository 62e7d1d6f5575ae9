"""All that decides whether a pulse may go out. docs/safety.md maps each rule to its place here.

Four facts come from elsewhere: a driver's `fire` gives one period and no more (drivers/contract.py); the loop dates
each request's expiry (loop/logic.py); the owner is whoever has the run's token, and vouches by heartbeats
(supervisor/commands.py); and protocol/faults.py lists the few faults that ramp down instead of stopping at once.
"""

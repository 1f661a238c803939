"""From the lock orders of one run to the deadlocks that another schedule of it could reach.

    orders -> links -> cycles -> rules -> a schedule that hangs, or the reason why there is none

`search.predict` is the way in.
"""

"""Training to a requested error: a greedy campaign that picks its own parameters and tolerances.

`rounds` has the loop, and `candidates` chooses the parameters that it solves next.
"""

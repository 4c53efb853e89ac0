"""The one search: it cuts a support into cells, until none could hide what its goal is after.

``_refine`` is the loop. ``_examine`` learns what it can of each new cell, from bounds on the
target's program or failing that from samples. ``_mass`` and ``_peak`` are the two goals, each with
the faults that it can find. An eager call runs all this in NumPy; see ``_runtime/host.py``.
"""

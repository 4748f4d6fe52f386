"""Has the baseline changed, when, and in which columns? tracker.py asks after every window."""

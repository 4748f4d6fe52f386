"""Other programs that read the same topics as our jobs, to be timed beside them."""

"""From a record to its samples, by a settled shape."""

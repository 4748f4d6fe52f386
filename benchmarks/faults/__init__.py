"""Long runs under faults: failing brokers and daemons, and damaged input."""

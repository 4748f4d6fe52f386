"""Other programs that read the same topics. Each prints its seconds and its last mean."""

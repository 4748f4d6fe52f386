"""What a field is, by its name and by a sample of its values."""

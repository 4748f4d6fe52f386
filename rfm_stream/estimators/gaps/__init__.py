"""Windows with missing cells, which are NaN."""

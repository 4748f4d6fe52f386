"""How right the results are: on seeded models, on labelled data, and beside other libraries."""

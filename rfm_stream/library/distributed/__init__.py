"""Whole tables on Dask and Spark. The engine moves the data, and each worker runs these steps."""

"""Passes over the partitions of a Dask frame. Private."""

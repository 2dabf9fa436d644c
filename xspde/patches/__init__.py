"""Overlapping patches on Dask: their layout, the observations of each, the graph that solves them, and archives."""

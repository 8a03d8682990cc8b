"""Filtering any number of runs a chunk at a time, and scoring them."""

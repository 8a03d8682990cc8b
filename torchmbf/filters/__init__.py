"""The interface that all filters share, and the single filters."""

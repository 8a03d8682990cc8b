"""The driver that all filters share, and the single filters."""

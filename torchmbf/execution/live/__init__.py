"""The calls that take one measurement at a time."""

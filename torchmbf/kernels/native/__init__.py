"""From a scheduled program to C, and from that to a function that Python can call."""

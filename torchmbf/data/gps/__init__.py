"""Places on the Earth: fixes, local frames, and a track's noise."""

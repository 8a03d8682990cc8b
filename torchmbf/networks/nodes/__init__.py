"""The Kalman and the particle filter as nodes of a network."""

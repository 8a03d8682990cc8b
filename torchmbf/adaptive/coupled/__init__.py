"""Several adaptive mixtures, one for each block of the state, joined by a Kalman filter."""

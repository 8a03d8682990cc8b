"""What a job writes: `metrics.json`, pictures and TensorBoard events."""

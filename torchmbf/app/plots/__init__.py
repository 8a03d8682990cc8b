"""Pictures, each sized to be read on one of TensorBoard's cards."""

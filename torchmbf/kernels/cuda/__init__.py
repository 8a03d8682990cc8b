"""A program as one CUDA kernel for a whole sequence, with a thread or a block for each run."""

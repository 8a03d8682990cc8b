"""From a tape of tensor operations to a graph of scalar expressions and loops."""

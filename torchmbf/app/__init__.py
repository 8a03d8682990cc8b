"""The `torchmbf` command. Only `torchmbf.app.graph.draw_network` is for use from Python."""

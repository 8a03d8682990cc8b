"""From a config to the model, the filter and the files that it names."""

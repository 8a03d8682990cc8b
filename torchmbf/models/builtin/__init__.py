"""The built-in models. Each uses public names only, so it can be copied as an example."""

runs: 1000
steps: null # the model's own

runs: 100
steps: null # the model's own

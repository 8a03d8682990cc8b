runs: 200
steps: null # the model's own

_target_: torchmbf.models.StochasticVolatility
phi: 0.978
sigma: 0.158
beta: 0.647
steps: 100

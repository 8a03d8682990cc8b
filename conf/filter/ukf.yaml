_target_: torchmbf.UKF
alpha: 1.0
beta: 2.0
kappa: 0.0
form: square_root # or covariance: fewer operations, half as many digits
num_particles: null # unused; lets one sweep set it for all filters

_target_: torchmbf.EKF
iterations: 1
form: square_root # or covariance: fewer operations, half as many digits
num_particles: null # unused; lets one sweep set it for all filters

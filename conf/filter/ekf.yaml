_target_: torchmbf.EKF
iterations: 1
num_particles: null # unused; lets one sweep set it for all filters

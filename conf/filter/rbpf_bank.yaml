# RBPF with the paper's bank of Kalman filters, one covariance for each particle.
defaults: [rbpf, _self_]

share_covariance: false

_target_: torchmbf.RBPF
num_particles: 100
independent_noise: false
share_covariance: true
resampler:
  _target_: torchmbf.Resampler
  scheme: systematic # or stratified, multinomial, residual
  threshold: null
  gradient: stop # or soft, transport, none
  softness: 0.3
  regularization: 0.25
  iterations: 20

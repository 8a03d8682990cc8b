_target_: torchmbf.SDBF
num_particles: 100
iterations: 1
resampler:
  _target_: torchmbf.Resampler
  scheme: systematic # or stratified, multinomial, residual
  threshold: null
  gradient: stop # or soft, transport, none
  softness: 0.3
  regularization: 0.25
  iterations: 20

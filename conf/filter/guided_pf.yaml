_target_: torchmbf.GuidedPF
num_particles: 100
defensive: 0.1 # the probability of drawing a particle from the transition alone
proposal: null # a torch module, by its _target_, in place of the Kalman update
resampler:
  _target_: torchmbf.Resampler
  scheme: systematic # or stratified, multinomial, residual
  threshold: null
  gradient: stop # or soft, transport, none
  softness: 0.3
  regularization: 0.25
  iterations: 20

# @package _global_
defaults:
  - override /model: sensor_network

model:
  num_targets: 3
  position_std: 60.0
filter:
  num_particles: 500

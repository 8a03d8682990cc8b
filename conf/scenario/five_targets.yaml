# @package _global_
defaults:
  - override /model: sensor_network

model:
  num_targets: 5
filter:
  num_particles: 500

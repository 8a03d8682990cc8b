# @package _global_
defaults:
  - override /model: mixed_growth

filter:
  num_particles: 300
scenario:
  skip: [mpf, mbfa] # with one block they are bootstrap_pf and dbf

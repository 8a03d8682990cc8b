# @package _global_
defaults:
  - override /filter: ekf

model:
  _target_: torchmbf.models.Points
  acceleration_std: 0.25 # the velocity's change in one unit of time
  detection_std: 5.0
  velocity_std: 5.0 # of a new object
  axes: [x, y] # also the columns of a table
  dt: 1.0
  steps: 100

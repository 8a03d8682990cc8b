# @package _global_
defaults:
  - override /filter: ekf
  - override /outliers: brief_gate
  - override /data: table

smooth: auto
data:
  place_unit: null # deg, rad, e7 or semicircles; by default as the header says
model:
  _target_: torchmbf.models.GpsTracking
  acceleration_std: null # m/s gained in one second; by default chosen along the track
  fix_std: null # metres; by default from the reported accuracy, or else chosen
  position_std: 1000.0
  velocity_std: 100.0
  dt: 1.0
  steps: 100

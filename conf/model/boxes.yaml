# @package _global_
defaults:
  - override /filter: ekf
  - override /data: mot

task: track
tracker:
  _target_: torchmbf.tracking.BoxTracker # its birth_rate and survival_probability are for a second
  duplicate_ratio: null
  hiding_rate: null
  showing_rate: null
  camera_jitter: null
  camera_speed: null
  birth_score: null
model:
  _target_: torchmbf.models.Boxes # in box heights, for x, y, width and height
  detection_std: [0.0154, 0.0129, 0.0127, 0.0305]
  drift_std: [0.0601, 0.0637, 0.116, 0.125]
  acceleration_std: [0.227, 0.0334, 0.0114, 0.0269]
  velocity_std: [0.392, 0.0845, 0.0199, 0.235]

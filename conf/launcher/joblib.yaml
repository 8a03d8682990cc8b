# @package _global_
# Jobs side by side on this machine. Needs the extra `joblib`.
defaults:
  - override /hydra/launcher: joblib

hydra:
  launcher:
    n_jobs: -1 # one for each core
    batch_size: 1

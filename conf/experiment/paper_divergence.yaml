# @package _global_
# Divergence against the number of targets, on the paper's second model.
defaults:
  - override /model: sensor_network

experiment:
  name: paper_divergence
  size: quick # or full
  runs: { quick: 20, full: 200 }
  columns: [divergence, divergence_low, divergence_high, rmse_kept, seconds, flops]

filter:
  num_particles: 500
data:
  runs: ${experiment.runs.${experiment.size}}
diagnostics: false

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      filter: ekf,rbpf_independent,mpf,dbf,sdbf,mbfa
      model.num_targets: 1,2,3,4,5

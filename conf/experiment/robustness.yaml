# @package _global_
# Every filter that applies, on five scenarios.
experiment:
  name: robustness
  size: quick # or full
  runs: { quick: 20, full: 500 }
  columns: [divergence, rmse_kept, nees_kept, nees_infinite, mean_error_nonlinear, seconds]

data:
  runs: ${experiment.runs.${experiment.size}}

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      scenario: agent,terrain,five_targets,vague_prior,mixed_growth
      filter: ekf,ukf,bootstrap_pf,rbpf,dbf,sdbf,mpf,mbfa,adaptive_dbf

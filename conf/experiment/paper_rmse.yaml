# @package _global_
# RMSE against the number of particles, on the paper's first model.
experiment:
  name: paper_rmse
  size: quick # or full
  runs: { quick: 200, full: 2000 }
  columns: [rmse_linear, rmse_linear_se, rmse_nonlinear, rmse_nonlinear_se, seconds]

data:
  runs: ${experiment.runs.${experiment.size}}
diagnostics: false

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      filter: ekf,rbpf,dbf,sdbf
      filter.num_particles: 10,25,50,75,100,125,150

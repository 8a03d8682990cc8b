# @package _global_
# Time and flops against the number of particles. Run it serially, on an idle machine.
experiment:
  name: paper_cost
  size: quick # or full
  runs: { quick: 128, full: 1024 }
  columns: [seconds, seconds_low, seconds_high, flops]

data:
  runs: ${experiment.runs.${experiment.size}}
diagnostics: false
repeats: 3

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      filter: ekf,rbpf,rbpf_bank,dbf,sdbf
      filter.num_particles: 10,50,100,150

# @package _global_
# A rehearsal of Slurm on this machine, with all jobs at once. Needs the extra `slurm`.
defaults:
  - override /hydra/launcher: submitit_local

hydra:
  launcher:
    timeout_min: 240
    cpus_per_task: 1

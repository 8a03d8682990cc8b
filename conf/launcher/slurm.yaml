# @package _global_
# A Slurm job array. Needs the extra `slurm`.
defaults:
  - override /hydra/launcher: submitit_slurm

hydra:
  launcher:
    timeout_min: 240
    cpus_per_task: 4
    mem_gb: 8
    array_parallelism: 64

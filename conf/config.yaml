defaults:
  - _self_
  - filter: adaptive_dbf
  - outliers: none
  - data: simulated
  - model: agent # after the three groups whose defaults a model may change
  - fit: default
  - scenario: null
  - experiment: null
  - launcher: null
  - override hydra/help: torchmbf
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

task: evaluate # evaluate, fit, validate, posterior, track or export
checkpoint: null # fitted values to load into the model
seed: 0
device: auto # a GPU if the job should be faster there; or cpu, cuda, cuda:1
dtype: float32 # or float64
compile: auto # fuse calls that are large enough; true for all, false for none
smooth: false # estimate each state from the whole run; auto for task=evaluate only
forecast: null # also write forecast.csv, this many steps beyond each run's end
diagnostics: true # NEES, NIS, coverage and the Cramer-Rao bound
repeats: 1 # how often the filter is timed
divergence_threshold: 25.0 # a run that ends with a larger position error has diverged

posterior:
  priors: null # {sigma:[HalfNormal,0.5]}: by name, one of torch.distributions with its arguments
  num_samples: 1000 # for each chain
  warmup: null # by default half as many, but at least 200
  chains: 4

tracker: # for task=track; null leaves a value to the class
  _target_: torchmbf.tracking.Tracker
  region: null # [[low,high],...]; by default around the detections, or ±500 in a simulation
  detection_probability: null
  clutter_rate: null
  birth_rate: null
  survival_probability: null
  initial_count: null
  object_score: null
  clutter_score: null
  min_score: null
  slots: null
  sweeps: null
  cutoff: 20.0 # GOSPA's: the distance from which a track and an object are no match

export:
  folder: null # by default the job's own
  name: filter # of the header and the source, and the start of every name in them
  controls: null # their number; by default that of data.controls, or as many as the model needs
  covariates: null # the same for each reading, from data.covariate_columns

hydra:
  job:
    name: torchmbf
    chdir: false
  run:
    dir: ${torchmbf_new_folder:logs,${task},${hydra.runtime.choices.filter},${hydra.runtime.choices.model}}
  sweep:
    dir: ${torchmbf_new_folder:logs,${oc.select:experiment.name,null}}
    subdir: ${torchmbf_job_name:}
  callbacks:
    sweep:
      _target_: torchmbf.app.sweep.SweepWatcher

app_name: torchmbf
header: ""
footer: ""
template: |
  torchmbf: run, compare and fit batched Bayesian filters.

  Usage: torchmbf [-m] [--config-dir FOLDER] [GROUP=OPTION ...] [KEY=VALUE ...]

  Tasks
    task=evaluate   filter simulated runs or recorded tables; log errors and time (the default)
    task=fit        learn the model's parameters; write best.ckpt and last.ckpt
    task=validate   score a model on several devices
    task=posterior  sample the parameters that posterior.priors names; write samples.csv
    task=track      follow objects that come and go, from unlabelled detections
    task=export     write the filter as C99, with the values of checkpoint if it is given

  Examples
    torchmbf
    torchmbf model=gps data.path=walk.gpx
    torchmbf -m filter=ekf,rbpf,dbf,sdbf
    torchmbf model=terrain filter=rbpf filter.num_particles=2000 data.runs=100
    torchmbf -m experiment=paper_rmse experiment.size=full launcher=joblib
    torchmbf model=rss model.sensors=receivers.csv data=table data.path=track.csv filter=dbf
    torchmbf task=fit model=rss model.sensors=receivers.csv data=table data.path=tracks filter=ekf
    torchmbf model=rss model.sensors=receivers.csv data=table data.path=c.csv checkpoint=best.ckpt
    torchmbf model=linear filter=ekf outliers=gate forecast=20
    torchmbf task=track model=boxes data.path=MOT17-02
    torchmbf task=export model=linear filter=ekf export.folder=tracker
    torchmbf --config-dir my_conf model=my_model

  Groups
  $APP_CONFIG_GROUPS
  Common keys
    seed, device, dtype, compile, smooth, forecast, checkpoint, data.runs, data.steps, data.path,
    filter.num_particles, and every constructor argument as model.NAME or filter.NAME

  List every key of a choice with its value:  torchmbf model=rss data=table --cfg job
  Results go to a new folder under logs/:     tensorboard --logdir logs
  Hydra's own flags:                          torchmbf --hydra-help

path: ??? # a file, a folder, or a list of them
valid_range: ${oc.select:model.valid_range,null} # [low, high]; other readings become missing
controls: []
measurement_columns: null
time_column: null
run_column: null
sensor_column: null
value_column: null # or a list, such as [range, bearing]
covariate_columns: []
slots: false # fill the first free entries of each step, whatever the sensor
start: null # each run's prior: truth, or a file
time_unit: null
date_format: null
time_zone: null # of local times, such as Europe/Paris
decimal: null
encoding: null
column_names: null # for a file without a header
sheet: null
exclude: []

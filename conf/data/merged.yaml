path: ??? # the readings of one run: a file, or a list of them
control_path: null
controls: [] # its columns
control_timing: null # until_next, or since_previous where a row covers the interval before it
truth_path: null
valid_range: ${oc.select:model.valid_range,null} # [low, high]; other readings become missing
measurement_columns: null
time_column: null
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
column_names: null # for files without a header
control_column_names: null
truth_column_names: null
sheet: null

path: ??? # the readings of one run: a file, or a list of them
control_path: null
controls: [] # its columns
control_timing: null # until_next, or since_previous where a row covers the interval before it
truth_path: null
valid_range: ${oc.select:model.valid_range,null} # [low, high]; other readings become missing
measurement_columns: null
time_column: null
sensor_column: null
value_column: null
time_unit: null
date_format: null
decimal: null
encoding: null

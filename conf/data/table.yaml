path: ??? # a file, a folder, or a list of them
valid_range: ${oc.select:model.valid_range,null} # [low, high]; other readings become missing
controls: []
measurement_columns: null
time_column: null
run_column: null
sensor_column: null
value_column: null
time_unit: null
date_format: null
decimal: null
encoding: null
exclude: []

path: ??? # a table with a row for each detection
truth_path: null # one with a row for each object at each scan
measurement_columns: null
time_column: null
time_unit: null
date_format: null
decimal: null
encoding: null
column_names: null # for a file without a header
sheet: null

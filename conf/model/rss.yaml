_target_: torchmbf.models.RssTracking
sensors: ??? # a table of name, x, y and optionally z; or a list of positions
names: null
offset: -61.4
measurement_std: 6.0
exponent: 1.48
acceleration_std: 0.2
degrees_of_freedom: null
height: 1.82
min_distance: 0.01
initial_position: null
position_std: null
velocity_std: 0.5
dt: 1.0
steps: 100
valid_range: [null, 0.0] # the default of data.valid_range: no reading exceeds 0 dBm

_target_: torchmbf.models.OdometryRobot
landmarks: ??? # a table of name, x, y and optionally z; or a list of positions
names: null
bearings: false
range_scale: 1.0
range_bias: 0.0
range_std: 0.1
bearing_std: 0.05
speed_scale: 1.0
yaw_rate_scale: 1.0
yaw_rate_bias: 0.0
position_noise: 0.02 # gained in one second
heading_noise: 0.05
height: 0.0
initial_position: null
position_std: null
initial_heading: 0.0
heading_std: 3.141592653589793
dt: 1.0
steps: 100

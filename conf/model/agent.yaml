_target_: torchmbf.models.DampedAgent
spring: 1.5
reference_distance: 0.5
drag: 0.05
reference_speed: 1.0
forgetting: 0.99
position_process_std: 0.01
velocity_process_std: 0.01
position_measurement_std: 0.05
speed_measurement_std: 0.05
initial_mean: [5.0, 8.0, 4.0, 4.0]
initial_std: 0.1
dt: 0.1
steps: 300

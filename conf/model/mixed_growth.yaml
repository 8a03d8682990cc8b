_target_: torchmbf.models.MixedGrowth
dynamics: [[3.0, -1.691, 0.849, -0.3201], [2.0, 0.0, 0.0, 0.0], [0.0, 1.0, 0.0, 0.0], [0.0, 0.0, 0.5, 0.0]]
coupling: [0.0, 0.04, 0.044, 0.008]
decay: 0.5
gain: 25.0
forcing: 8.0
frequency: 1.2
measurement_gain: 0.05
linear_process_std: 0.1
nonlinear_process_std: 0.07071067811865475
measurement_std: 0.31622776601683794
initial_mean: [0.0, 0.0, 0.0, 0.0, 0.0]
linear_initial_std: 0.1
nonlinear_initial_std: 1.0
steps: 100

_target_: torchmbf.models.LinearGaussian
transition_matrix: [[1.0, 1.0], [0.0, 1.0]]
observation_matrix: [[1.0, 0.0]]
process_cov: null
observation_cov: null
initial_mean: null
initial_cov: null
control_matrix: null
linear: null
state_names: null
observation_names: null
steps: 100

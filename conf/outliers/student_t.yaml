_target_: torchmbf.StudentT
degrees_of_freedom: 4.0
patience: 10.0 # far readings in a row after which they are used in full; inf for never

_target_: torchmbf.StudentT
degrees_of_freedom: 4.0

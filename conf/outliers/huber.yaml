_target_: torchmbf.Huber
threshold: 1.345 # in standard deviations of the reading's innovation

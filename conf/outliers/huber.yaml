_target_: torchmbf.Huber
threshold: 1.345 # in standard deviations of the reading's innovation
patience: 10.0 # far readings in a row after which they are used in full; inf for never

_target_: torchmbf.Gate
threshold: 3.0 # in standard deviations of the reading's innovation
patience: 10.0 # rejections in a row after which the gate opens; inf for never

learn: null # [spring,drag] or {process_cov:diagonal}; null is what the model itself learns
freeze: [] # names to take out of those
start: null # {spring:3.0}: starting values; simulated data still come from the model's own
loss: likelihood # or, against the truth, squared_error or log_score
learning_rate: 0.1
epochs: 40
patience: 10 # validations without improvement before stopping; null never stops early
batch_size: 64 # runs in one step, over all devices
validation: 0.2 # the fraction of the runs held out, rounded down
window: null # cut the runs into pieces of this many steps, each from the prior
truncate: 20 # truncate backpropagation through time to this many steps; null for the exact gradient
clip: 1.0 # the largest norm of the gradient
resume: null # the last.ckpt of a fit to continue
devices: 1 # more than one uses DDP; also for task=validate

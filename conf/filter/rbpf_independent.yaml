# RBPF that takes the two substates' noises as independent, as the paper does.
defaults: [rbpf, _self_]

independent_noise: true

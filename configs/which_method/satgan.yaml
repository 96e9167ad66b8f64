# Every method on satgan, at equal cost.
base: satgan
seeds: 5
tuning_seeds: 5
points: 10
gradients: 300000
metric: [hamiltonian/relative, distance/generator]
methods: {include: gaussian_gan_methods.yaml}

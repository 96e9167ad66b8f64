# Every method on nsgan, at equal cost.
base: nsgan
seeds: 5
tuning_seeds: 5
points: 10
gradients: 300000
metric: [hamiltonian/relative, distance/generator]
methods: {include: gaussian_gan_methods.yaml}

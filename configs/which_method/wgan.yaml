# Every method on wgan, at equal cost.
base: wgan
seeds: 5
tuning_seeds: 5
points: 10
gradients: 300000
metric: [hamiltonian/relative, distance/generator]
methods: {include: gaussian_gan_methods.yaml}

# The three GaussianGANs over 40 seeds.
experiments: [reference/wgan_40_seeds, reference/satgan_40_seeds, reference/nsgan_40_seeds]

# Chooses the setting of the wgan config, and reports it on 40 other seeds.
base: wgan
seeds: 40
tuning_seeds: 10
points: 10
metric: [hamiltonian/relative, distance/generator]
methods:
  VRConsensus:
    class_path: VRConsensus
    init_args:
      lr: [0.05, [0.1, 0.02]]
      weight: [0.2, 0.3]

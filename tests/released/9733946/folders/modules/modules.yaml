model:
  class_path: hamgan.games.gan.GAN
  init_args:
    generator: {class_path: hamgan.networks.mlp.MLPGenerator, init_args: {hidden: [4]}}
    discriminator: {class_path: hamgan.networks.mlp.MLPDiscriminator, init_args: {hidden: [4]}}
data:
  class_path: hamgan.data.gan.GANDataModule
  init_args: {source: data.npy, latent_dim: 2}
method:
  class_path: hamgan.methods.consensus.Consensus
  init_args:
    weight: 0.5
    scheduler: {class_path: hamgan.methods.schedules.DecreasingLR, init_args: {switch_step: 2}}
trainer:
  callbacks:
    - class_path: hamgan.runs.step_bar.StepBar

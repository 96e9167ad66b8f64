# Every method on the ring, at equal cost, each fed to RMSprop.
base: ring
seeds: 2
tuning_seeds: 1
points: 4
gradients: 400000
metric: [quality/modes, quality/good]
methods:
  SGDA:
    method:
      class_path: SGDA
      init_args: {lr: [5e-4, 2e-3], optimizer: &rmsprop {include: rmsprop.yaml}}
  Alternating:
    method:
      class_path: AlternatingGDA
      init_args: {lr: [5e-4, 2e-3], optimizer: *rmsprop}
  Extragradient:
    method:
      class_path: Extragradient
      init_args: {lr: [5e-4, 2e-3], optimizer: *rmsprop}
  Optimistic:
    method:
      class_path: OptimisticGDA
      init_args: {lr: [5e-4, 2e-3], optimizer: *rmsprop}
  Lookahead:
    method:
      class_path: Lookahead
      init_args: {lr: [5e-4, 2e-3], method: SGDA, every: 10, optimizer: *rmsprop}
  SVRE:
    method:
      class_path: SVRE
      init_args: {lr: [5e-4, 2e-3], optimizer: *rmsprop}
    data: {init_args: {latents: fixed}}
  SGA:
    method:
      class_path: SGA
      init_args: {lr: [5e-4, 2e-3], weight: 0.3, optimizer: *rmsprop}
  SGA, not aligned:
    method:
      class_path: SGA
      init_args: {lr: [5e-4, 2e-3], weight: 0.3, align: false, optimizer: *rmsprop}
  Consensus:
    method:
      class_path: Consensus
      init_args: {lr: [5e-4, 2e-3], weight: 0.3, optimizer: *rmsprop}
  VRConsensus:
    method:
      class_path: VRConsensus
      init_args: {lr: [5e-4, 2e-3], weight: 0.3, optimizer: *rmsprop}
    data: {init_args: {latents: fixed}}
  HGD:
    method:
      class_path: HGD
      init_args: {lr: [5e-4, 2e-3], optimizer: *rmsprop}
    data: {init_args: {latents: fixed}}
  SHGD:
    method:
      class_path: SHGD
      init_args: {lr: [5e-4, 2e-3], optimizer: *rmsprop}
  L-SVRHG:
    method:
      class_path: LSVRHG
      init_args: {lr: [5e-4, 2e-3], optimizer: *rmsprop}
    data: {init_args: {latents: fixed}}

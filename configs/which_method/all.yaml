# Every method on the five small games and the ring.
experiments:
  - which_method/bilinear
  - which_method/sufficiently_bilinear
  - which_method/wgan
  - which_method/satgan
  - which_method/nsgan
  - which_method/ring

# Every experiment of the paper.
experiments:
  - paper/bilinear
  - paper/sufficiently_bilinear
  - paper/bilinear_positive_definite
  - paper/sufficiently_bilinear_positive_definite
  - paper/bilinear_interpolated
  - paper/sufficiently_bilinear_interpolated
  - paper/bilinear_2d
  - paper/sufficiently_bilinear_2d
  - paper/wgan
  - paper/satgan
  - paper/nsgan

"""The table synthesiser. It uses only what a package outside hamgan could."""

from hamgan.tables import evaluation as evaluation  # registers what `evaluate` compares
from hamgan.tables import samples as samples  # registers the sampler

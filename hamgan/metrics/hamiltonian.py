"""H = ½‖ξ‖², exactly or as an unbiased estimate."""

from torch import Tensor

from hamgan.metrics.latest import Latest
from hamgan.support.devices import in_float64


class Hamiltonian(Latest):
    """½‖ξ‖² from `update(xi)`, or ½⟨ξ_A, ξ_B⟩ from `update(xi_a, xi_b)`.

    The second is unbiased for H where A and B are independent samples; ½‖ξ_A‖² is too large.
    """

    higher_is_better = False

    def measure(self, *inputs: Tensor) -> Tensor:
        return in_float64(inputs[0]) @ in_float64(inputs[-1]) / 2

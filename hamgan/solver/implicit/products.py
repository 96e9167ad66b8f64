"""The products with J that a step makes."""

from torch import Tensor

from hamgan.core.jacobian import Jacobian


class Products:
    """A Jacobian whose products are counted, and are always finite.

    ξ may be finite where J is not, as for a norm at 0. Those entries are taken as 0, which gives a
    step of descent-ascent away from that point. It is tested against the game, like any other.
    """

    def __init__(self, jacobian: Jacobian) -> None:
        self._jacobian, self.xi, self.count = jacobian, jacobian.xi, 0

    def matvec(self, v: Tensor) -> Tensor:
        self.count += 1
        return self._jacobian.matvec(v).nan_to_num_(0, 0, 0)

    def rmatvec(self, v: Tensor) -> Tensor:
        self.count += 1
        return self._jacobian.rmatvec(v).nan_to_num_(0, 0, 0)

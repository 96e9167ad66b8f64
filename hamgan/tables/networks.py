"""The last layer of a table's generator, and the classifier that filters its rows."""

from itertools import pairwise

import torch
from torch import Tensor, nn

from hamgan.tables.schema import Schema


class RowHead(nn.Module):
    """Turns a generator's outputs into rows: scores as they are, choices by a Gumbel softmax.

    In training, `blur` adds normal noise to the choices, as the game does to real ones. Without it
    the discriminator soon tells a rare category by its corner alone, and the generator loses that
    category for good. All noise is made from latents, so that the game compiles.
    """

    log_shares: Tensor
    groups: Tensor
    members: Tensor
    gates: Tensor
    ungated: Tensor

    def __init__(self, schema: Schema, temperature: float, blur: float = 0.0) -> None:
        super().__init__()
        self.temperature, self.blur = temperature, blur
        self.scores, self.options = len(schema.scored), sum(schema.sizes)
        sizes = torch.tensor(schema.sizes, dtype=torch.int64)
        groups = torch.arange(len(sizes)).repeat_interleave(sizes)
        # A score counts only as far as its column's last option, "no level", is chosen.
        last = {slot.column: k for slot, k in zip(schema.chosen, sizes.cumsum(0) - 1, strict=True)}
        gates = torch.zeros(self.options, self.scores)
        for index, slot in enumerate(schema.scored):
            if slot.column in last:
                gates[last[slot.column], index] = 1
        constants = {
            "log_shares": torch.tensor([p for slot in schema.chosen for p in slot.shares]).log(),
            "groups": groups,
            "members": (groups[:, None] == torch.arange(len(sizes))).float(),
            "gates": gates,
            "ungated": 1 - gates.sum(0),
        }
        for name, tensor in constants.items():
            self.register_buffer(name, tensor, persistent=False)

    def forward(self, outputs: Tensor, noise: Tensor, hard: bool = False) -> Tensor:
        if not self.options:
            return outputs
        scores, logits = self.split(outputs)
        uniform = torch.special.ndtr(noise).clamp(1e-7, 1 - 1e-7)
        perturbed = (logits - (-uniform.log()).log()) / self.temperature
        # A softmax is the same for any shift, so this one needs no derivative.
        perturbed = perturbed - self._greatest(perturbed.detach())
        weights = (perturbed == 0).to(perturbed) if hard else perturbed.clamp(min=-30).exp()
        chosen = weights * ((weights @ self.members).reciprocal() @ self.members.T)
        return torch.cat([scores * (chosen @ self.gates + self.ungated), chosen], 1)

    def blurred(self, rows: Tensor, noise: Tensor) -> Tensor:
        return rows + nn.functional.pad(self.blur * noise, (self.scores, 0))

    def split(self, outputs: Tensor) -> tuple[Tensor, Tensor]:
        """Return the scores and the logits. Outputs of 0 give each option its share in the data."""
        scores, logits = outputs.split([self.scores, self.options], 1)
        return scores, logits + self.log_shares

    def _greatest(self, perturbed: Tensor) -> Tensor:
        groups = self.groups.expand_as(perturbed)
        lowest = perturbed.new_full((len(perturbed), self.members.shape[1]), -torch.inf)
        return lowest.scatter_reduce(1, groups, perturbed, "amax").gather(1, groups)


class RejectionClassifier(nn.Module):
    """Gives the log odds that a row is real, from its ranks and one-hot choices."""

    BINS = 8

    def __init__(self, schema: Schema, width: int = 256) -> None:
        super().__init__()
        sizes = [self.BINS * len(schema.scored) + sum(schema.sizes), width, width // 2]
        layers = [part for pair in pairwise(sizes) for part in (nn.Linear(*pair), nn.ReLU())]
        self.layers = nn.Sequential(*layers, nn.Linear(sizes[-1], 1))

    def forward(self, ranks: Tensor, chosen: Tensor) -> Tensor:
        # A ramp for each eighth of a column lets the first layer cut it, as a tree would.
        ramps = (self.BINS * ranks[..., None] - torch.arange(self.BINS)).clamp(0, 1) - 0.5
        return self.layers(torch.cat([ramps.flatten(1), chosen], 1)).squeeze(1)

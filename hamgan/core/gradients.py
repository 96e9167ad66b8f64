"""The two backward passes, on losses that have their graphs: ξ, and Jᵀv through ξ."""

from collections.abc import Collection, Sequence
from typing import Any

import torch
from torch import Tensor

#: One for each leaf; None where the leaf is frozen, or nothing depends on it.
Gradients = list[Tensor | None]


def player_gradients(
    losses: Sequence[Sequence[Tensor]],
    players: Sequence[Sequence[Tensor]],
    with_graph: Collection[int] = (),
) -> Gradients:
    """ξ: each player's gradient of its own loss. Those `with_graph` can be differentiated again.

    `losses` has the players' losses for each of one or more passes, and ξ is of their sum.
    """
    if all(map(_is_zero_sum, losses)):  # One backward pass serves both players.
        leaves, first = [*players[0], *players[1]], len(players[0])
        both = gradient([each[0] for each in losses], leaves, None, bool(with_graph))
        return both[:first] + [None if part is None else -part for part in both[first:]]
    return [
        part
        for k, (own, leaves) in enumerate(zip(zip(*losses, strict=True), players, strict=True))
        for part in gradient(own, leaves, None, k in with_graph)
    ]


def pull_back(
    xi: Gradients, players: Sequence[Sequence[Tensor]], v: Sequence[Tensor | None], one_sided: bool
) -> Gradients:
    """Jᵀv, which frees the graph. One-sided: the others' rows of J, for the last player."""
    leaves = [leaf for player in players for leaf in player]
    if not one_sided:
        return gradient(xi, leaves, v, last=True)
    others = len(leaves) - len(players[-1])
    return [None] * others + gradient(xi[:others], players[-1], v[:others], last=True)


def gradient(
    outputs: Sequence[Tensor | None],
    leaves: Sequence[Tensor],
    weights: Sequence[Tensor | None] | None,
    create_graph: bool = False,
    last: bool = False,
) -> Gradients:
    """autograd.grad, where outputs may be constant, and leaves frozen or unused."""
    varying = [k for k, y in enumerate(outputs) if y is not None and y.requires_grad]
    trainable = [leaf for leaf in leaves if leaf.requires_grad]
    if not (varying and trainable):
        return [None] * len(leaves)
    ys: Any = [outputs[k] for k in varying]
    vs: Any = weights and [weights[k] for k in varying]
    found = torch.autograd.grad(ys, trainable, vs, not last, create_graph, allow_unused=True)
    if len(found) == len(leaves):
        return [*found]
    waiting = iter(found)
    return [next(waiting) if leaf.requires_grad else None for leaf in leaves]


def filled(gradients: Gradients, leaves: Sequence[Tensor]) -> list[Tensor]:
    """With zeros for None, and dense: an embedding's gradient may be sparse."""
    return [
        torch.zeros_like(leaf) if part is None else part.to_dense() if part.is_sparse else part
        for part, leaf in zip(gradients, leaves, strict=True)
    ]


def _is_zero_sum(losses: Sequence[Tensor]) -> bool:
    """Whether the losses were written as `g, -g`. Read from the graph, so it cannot be wrong."""
    node = losses[-1].grad_fn
    return (
        len(losses) == 2
        and node is not None
        and node.name() == "NegBackward0"
        and losses[0].grad_fn is not None
        and node.next_functions[0] == (losses[0].grad_fn, losses[0].output_nr)
    )

"""The Hamiltonian term, for a training loop of one's own."""

from collections.abc import Iterable, Sequence
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn

from hamgan.core.gradients import Gradients, filled, player_gradients, pull_back
from hamgan.core.second_derivatives import check_graph, check_losses, graph_nodes
from hamgan.support.errors import InputError, check_positive, is_out_of_memory, warn
from hamgan.support.private import flatten, is_sharded, unflatten


def backward(
    losses: Sequence[Tensor],
    players: Sequence[Iterable[Tensor]],
    weight: float = 1.0,
    second: Sequence[Tensor] | None = None,
    descent: bool = True,
    one_sided: bool = False,
    group: Any = None,
) -> None:
    """Add ξ + weight·∇H to each parameter's `grad`, and free the graph, as `Tensor.backward` does.

    ξ stacks each player's gradient of its own loss, and H = ½‖ξ‖². This is `Consensus`'s direction.

    Args:
        losses: One scalar for each player, from one forward pass in which nothing is detached.
        players: Each player's parameters. Frozen and unused ones get no `grad`.
        weight: The weight of the ∇H term.
        second: The losses on an independent batch. ξ is then the mean of the two, and ∇H the
            unbiased ½(J_iᵀξ_j + J_jᵀξ_i).
        descent: False leaves ξ out.
        one_sided: Only the last player gets the term, and it descends ½‖ξ of the others‖².
        group: The processes to average over, which must all make this call. By default all of
            them, where torch.distributed is in use. False keeps this process to itself.

    Examples:
        >>> import hamgan, torch
        >>> u, v = (torch.ones((), requires_grad=True) for _ in range(2))
        >>> hamgan.backward([u * v, -u * v], [[u], [v]], weight=0.5)
        >>> u.grad, v.grad
        (tensor(1.5000), tensor(-0.5000))
    """
    check_positive("weight", weight, or_zero=True)
    batches = [losses] if second is None else [losses, second]
    own = _checked_players(players, batches)
    leaves = [leaf for player in own for leaf in player]
    with_graph = range(len(own) - one_sided if weight else 0)
    for each in batches:
        _check_coupled(each, own, with_graph)
        for k, loss in enumerate(each):
            check_losses([loss], twice=k in with_graph)
    try:
        xis = [player_gradients([each], own, with_graph) for each in batches]
        means = [_mean_over_processes(xi, leaves, group) for xi in xis]
        terms = [(1.0, mean) for mean in means] if descent else []
        for xi, other in zip(xis, reversed(means), strict=True) if weight else ():
            check_graph([part for part in xi if part is not None])
            product = pull_back(xi, own, other, one_sided)
            terms.append((weight, _mean_over_processes(product, leaves, group)))
    except RuntimeError as error:
        raise _explained(error) from error
    for k, leaf in enumerate(leaves):
        if parts := [
            part * (w / len(batches)) for w, term in terms if (part := term[k]) is not None
        ]:
            total = sum(parts[1:], start=parts[0])
            leaf.grad = torch.zeros_like(leaf) if leaf.grad is None else leaf.grad
            leaf.grad.add_(total)


def _checked_players(players: Sequence[Any], batches: list[Sequence[Tensor]]) -> list[list[Tensor]]:
    owned = [
        [p] if isinstance(p, Tensor) else list(p.parameters() if isinstance(p, nn.Module) else p)
        for p in players
    ]
    for losses in batches:
        if isinstance(losses, Tensor) or len(losses) != len(owned):
            raise InputError(f"Give a list of {len(owned)} losses, one for each player.")
        if not all(isinstance(loss, Tensor) and loss.numel() == 1 for loss in losses):
            raise InputError("Each loss must be a scalar tensor: the mean over the batch.")
        if not any(loss.requires_grad for loss in losses):
            raise InputError("No loss has a graph. Look for detach(), no_grad() or item().")
    if not all(owned):
        raise InputError(
            "A player has no parameters. An iterator such as G.parameters() can be read only once: "
            "make it anew at each step, or keep a list."
        )
    own = [list({id(p): p for p in player if p.requires_grad}.values()) for player in owned]
    if len({id(p) for player in own for p in player}) < sum(map(len, own)):
        raise InputError("A parameter belongs to two players. Give it to one of them.")
    if any(is_sharded(p) for ps in own for p in ps):
        raise InputError("Sharded parameters cannot be differentiated twice. Use DDP, not FSDP.")
    return own


def _check_coupled(losses: Sequence[Tensor], players: list[list[Tensor]], needed: range) -> None:
    """∇H is made of each loss's dependence on the other players, which a detach() cuts."""
    owners = {id(leaf): k for k, player in enumerate(players) for leaf in player}
    for k in needed if len(players) == 2 and all(players) else ():
        nodes = graph_nodes([losses[k]])
        if not any(owners.get(id(getattr(node, "variable", None))) == 1 - k for node in nodes):
            warn(
                f"Player {k}'s loss does not depend on the other's parameters. If that is for a "
                "detach(), as in D(fake.detach()), remove it: it makes ∇H wrong, and "
                "hamgan.backward gives each player only its own loss's gradient anyway."
            )


def _mean_over_processes(parts: Gradients, leaves: list[Tensor], group: Any) -> Gradients:
    """DDP's hooks see nothing of autograd.grad. The mean of each process's own ∇H is no ∇H."""
    parts = [None if part is None else part.detach() for part in parts]
    if group is False or not (dist.is_available() and dist.is_initialized()):
        return parts
    used = leaves[0].new_tensor([part is not None for part in parts])
    total = flatten([*filled(parts, leaves), used])
    dist.all_reduce(total, group=group)
    *means, anywhere = unflatten(total / dist.get_world_size(group), [*leaves, used])
    return [mean if there else None for mean, there in zip(means, anywhere.tolist(), strict=True)]


def _explained(error: RuntimeError) -> Exception:
    text = str(error).partition("\n")[0][:300]
    if "a second time" in text or "modified by an inplace" in text:
        return InputError(
            "The losses' graph has been freed or changed. Call hamgan.backward once, in place of "
            f"every loss.backward(), and before any optimiser steps. ({text})"
        )
    if not is_out_of_memory(error) and any(
        w in text for w in ("not implemented", "double", "compile")
    ):
        return InputError(
            f"An operation has no second derivative ({text}). Compute the losses inside "
            "`with hamgan.twice_differentiable():`, or replace the operation."
        )
    return error

"""The JAX baselines, each a jitted `lax.scan`. Only the benchmark needs JAX and optax."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import lax, random
from jax.nn import log_sigmoid
from jax.tree import map as tree_map
from plain_loops import GAMES, REFRESH_P

jax.config.update("jax_enable_x64", True)


def _piecewise(x: Any) -> Any:
    cos = jnp.cos(x)
    right = jnp.where(x <= math.pi / 2, -3 * cos, 2 * x - cos - math.pi)
    return jnp.where(x <= -math.pi / 2, -3 * (x + math.pi / 2), right).mean()


def _bilinear_field(game: str) -> Any:
    def value(x1: Any, x2: Any, data: Any, i: Any) -> Any:
        coupling = (x1[i] * x2[i]).mean()
        linear = data[0][i].mean(0) @ x1 + data[1][i].mean(0) @ x2
        if game == "bilinear":
            return coupling + linear
        return _piecewise(x1) + 7 * coupling + linear - _piecewise(x2)

    def xi(x: Any, data: Any, i: Any) -> Any:
        down, up = jax.grad(value, (0, 1))(x[:100], x[100:], data, i)
        return jnp.concatenate([down, -up])

    return xi


def _gan_field(game: str) -> Any:
    def logits(generator: Any, phi: Any, data: Any, i: Any) -> Any:
        points = data[0][i], generator[0] + generator[1] * data[1][i]
        return [(phi[-2] + phi[-1] * t) * t + (0 if game == "wgan" else phi[0]) for t in points]

    def value(*arguments: Any) -> Any:
        real, fake = logits(*arguments)
        if game == "wgan":
            return real.mean() - fake.mean()
        return log_sigmoid(real).mean() + log_sigmoid(-fake).mean()

    def xi(x: Any, data: Any, i: Any) -> Any:
        arguments = x[:2], x[2:], data, i
        down, up = jax.grad(value, (0, 1))(*arguments)
        if game == "nsgan":
            down = jax.grad(lambda *given: -log_sigmoid(logits(*given)[1]).mean())(*arguments)
        return jnp.concatenate([down, -up])

    return xi


def scans(game: str, method: str, steps: int, seeds: int) -> dict[str, Callable[[], Any]]:
    """Two ways to run all seeds. Under vmap the refresh's branch is taken at every step."""
    is_bilinear = "bilinear" in game
    xi = _bilinear_field(game) if is_bilinear else _gan_field(game)
    n, batch = (100, 1) if is_bilinear else (10_000, 100)
    lr = GAMES[game][method == "LSVRHG"]
    pair_gradient = jax.grad(lambda x, data, i, j: xi(x, data, i) @ xi(x, data, j) / 2)
    full_gradient = jax.grad(lambda x, data: jnp.square(xi(x, data, slice(None))).sum() / 2)

    def set_up(key: Any) -> Any:
        for_data, for_x = random.split(key)
        if is_bilinear:
            deviation = 0.1 if game == "bilinear" else 8
            x = deviation * random.normal(for_x, (200,))
            return x, tuple(random.normal(for_data, (2, n, 100)) / 10)
        x = random.uniform(for_x, (4 if game == "wgan" else 5,), minval=-1)
        return x, tuple(random.normal(for_data, (2, n)))

    def run(key: Any, x: Any, data: Any) -> Any:
        for_indices, for_coins = random.split(key)
        # Scaled uniforms: several times quicker than randint.
        uniform = random.uniform(for_indices, (steps, 2, batch), jnp.float32)
        draws = (n * uniform).astype(jnp.int32), random.bernoulli(for_coins, REFRESH_P, (steps,))

        def shgd(x: Any, draw: Any) -> Any:
            return x - lr * pair_gradient(x, data, *draw[0]), None

        def lsvrhg(carry: Any, draw: Any) -> Any:
            (x, w, full), (pair, coin) = carry, draw
            d = pair_gradient(x, data, *pair) - pair_gradient(w, data, *pair) + full
            w, full = lax.cond(coin, lambda: (x, full_gradient(x, data)), lambda: (w, full))
            return (x - lr * d, w, full), None

        if method == "SHGD":
            return lax.scan(shgd, x, draws)[0]
        return lax.scan(lsvrhg, (x, x, full_gradient(x, data)), draws)[0][0]

    keys = random.split(random.key(0), seeds)
    each, together = [(key, *set_up(key)) for key in keys], (keys, *jax.vmap(set_up)(keys))
    one, mapped = jax.jit(run), jax.jit(jax.vmap(run))
    ways = {"loop": lambda: jax.block_until_ready([one(*inputs) for inputs in each])}
    if is_bilinear or method == "SHGD":  # a pass over 10,000 components at every step cannot win
        ways["vmap"] = lambda: jax.block_until_ready(mapped(*together))
    return ways


# The recipes of docs/minmax. A value takes both players, a batch and the game's constants.


def _instruments(w: Any, f: Any, batch: Any, _: Any) -> Any:
    x, y, z = batch
    critic = z @ f
    return ((y - x @ w) * critic - 0.5 * critic**2).mean()


def _policy_evaluation(w: Any, h: Any, batch: Any, _: Any) -> Any:
    now, reward, following = batch
    critic = now @ h
    return ((reward + 0.9 * (following @ w) - now @ w) * critic - critic**2 / 2).mean()


def _auc(first: Any, alpha: Any, batch: Any, _: Any) -> Any:
    (x, label), p, (a, b) = batch, 0.1, first[-2:]
    score, positive, negative = x @ first[:-2], (1 - p) * label, p * (1 - label)
    spread = positive * (score - a) ** 2 + negative * (score - b) ** 2
    margin = 2 * (1 + alpha[0]) * (negative - positive) * score
    return (spread + margin).mean() - p * (1 - p) * alpha[0] ** 2


def _lagrangian(w: Any, mu: Any, batch: Any, _: Any) -> Any:
    x, sign, protected = batch
    score = x @ w
    bias = (protected * score).mean()
    return -log_sigmoid(sign * score).mean() + mu @ jnp.stack(
        [bias - 0.02, -bias - 0.02, w @ w - 2]
    )


def _worst_group(w: Any, q: Any, batch: Any, constants: Any) -> Any:
    x, sign, group = batch
    return -((q / constants[0])[group] * log_sigmoid(sign * (x @ w))).mean() + 0.01 * w @ w


def _matrix_game(p: Any, q: Any, _: Any, constants: Any) -> Any:
    return p @ constants[0] @ q


def _pinn(network: Any, critic: Any, _: Any, constants: Any) -> Any:
    def layers(flat: Any, t: Any) -> Any:
        weight, bias, out = flat[:-1].reshape(3, -1)
        return jnp.tanh(t[:, None] * weight + bias) @ out + flat[-1]

    def derivative(function: Any) -> Any:
        """Forward mode, which suits a function of one number."""
        return lambda t: jax.jvp(function, (t,), (jnp.ones_like(t),))[1]

    t = constants[0][:, 0]
    curvature = derivative(derivative(lambda t: t * (1 - t) * layers(network, 4 * t - 2)))(t)
    return (layers(critic, 8 * t - 4) * (curvature + math.pi**2 * jnp.sin(math.pi * t))).mean()


def _simplex(x: Any) -> Any:
    sums = jnp.cumsum(jnp.sort(x)[::-1])
    return jnp.maximum(x - jnp.max((sums - 1) / jnp.arange(1, len(x) + 1)), 0)


def _free(x: Any) -> Any:
    return x


#: Each recipe's value, and the projection of each player.
RECIPES = {
    "instruments": (_instruments, _free, _free),
    "policy_evaluation": (_policy_evaluation, _free, _free),
    "auc": (_auc, _free, _free),
    "lagrangian": (_lagrangian, _free, jax.nn.relu),
    "worst_group": (_worst_group, _free, _simplex),
    "matrix_game": (_matrix_game, _simplex, _simplex),
    "pinn": (_pinn, _free, _free),
}


def recipe_field(recipe: str) -> Any:
    def xi(x: Any, batch: Any, constants: Any) -> Any:
        down, up = jax.grad(RECIPES[recipe][0], (0, 1))(*x, batch, constants)
        return down, -up

    return xi


def recipe_scans(
    recipe: str, method: str, lr: float, batch_size: int, steps: int, seeds: list[Any]
) -> dict[str, Callable[[], Any]]:
    """Each seed is its two players' vectors, the data's columns and the game's constants."""
    field, (_, *projections) = recipe_field(recipe), RECIPES[recipe]

    def project(x: Any) -> Any:
        return tuple(projection(part) for projection, part in zip(projections, x, strict=True))

    def along_simplices(x: Any, d: Any) -> Any:
        """Adam needs this to end at the right point, and hamgan does the same."""
        return tuple(
            (part - _simplex(part - lr * own)) / lr if projection is _simplex else own
            for projection, part, own in zip(projections, x, d, strict=True)
        )

    def descend(x: Any, *terms: Any) -> Any:
        """Along one term, or along the first minus the second plus the third."""
        d = terms[0] if len(terms) == 1 else tree_map(lambda a, b, c: a - b + c, *terms)
        return project(tree_map(lambda part, own: part - lr * own, x, d))

    def run(key: Any, x: Any, data: Any, constants: Any) -> Any:
        def xi(x: Any, i: Any = slice(None)) -> Any:
            return field(x, [column[i] for column in data], constants)

        def gradient(x: Any, i: Any = slice(None), j: Any = slice(None)) -> Any:
            return jax.grad(lambda x: optax.tree.vdot(xi(x, i), xi(x, j)) / 2)(x)

        def full_gradient(x: Any) -> Any:
            value, pullback = jax.vjp(xi, x)
            return pullback(value)[0]

        def adam(carry: Any, draw: Any) -> Any:
            x, state = carry
            change, state = optimizer.update(along_simplices(x, xi(x, draw[0][0])), state)
            return (project(optax.apply_updates(x, change)), state), None

        def extragradient(x: Any, draw: Any) -> Any:
            i = draw[0][0]
            return descend(x, xi(descend(x, xi(x, i)), i)), None

        def lsvrhg(carry: Any, draw: Any) -> Any:
            (x, w, full), (pair, coin) = carry, draw
            estimate = (lambda x: gradient(x, *pair)) if data else full_gradient
            new = descend(x, estimate(x), estimate(w), full)
            return (new, *lax.cond(coin, lambda: (x, full_gradient(x)), lambda: (w, full))), None

        def svre(carry: Any, draw: Any) -> Any:
            (x, w, full), ((i, j), coin) = carry, draw
            ahead = descend(x, xi(x, i), xi(w, i), full)
            x = descend(x, xi(ahead, j), xi(w, j), full)
            return (x, *lax.cond(coin, lambda: (x, xi(x)), lambda: (w, full))), None

        for_indices, for_coins = random.split(key)
        shape = steps, 2 if method in ("LSVRHG", "SVRE") else 1, batch_size
        indices = len(data[0] if data else [0]) * random.uniform(for_indices, shape, jnp.float32)
        draws = indices.astype(jnp.int32), random.bernoulli(for_coins, REFRESH_P, (steps,))
        optimizer = optax.adam(lr)
        step, start = {
            "SGDA": (adam, lambda: (x, optimizer.init(x))),
            "Extragradient": (extragradient, lambda: x),
            "LSVRHG": (lsvrhg, lambda: (x, x, full_gradient(x))),
            "SVRE": (svre, lambda: (x, x, xi(x))),
        }[method]
        return lax.scan(step, start(), draws)[0]

    keys = random.split(random.key(0), len(seeds))
    each = [(key, *tree_map(jnp.asarray, seed)) for key, seed in zip(keys, seeds, strict=True)]
    together = tree_map(lambda *parts: jnp.stack(parts), *each)
    one, mapped = jax.jit(run), jax.jit(jax.vmap(run))
    ways = {"loop": lambda: jax.block_until_ready([one(*inputs) for inputs in each])}
    if not (seeds[0][1] and method in ("LSVRHG", "SVRE")):  # vmap would refresh at every step
        ways["vmap"] = lambda: jax.block_until_ready(mapped(*together))
    return ways

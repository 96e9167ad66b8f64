"""The JAX baseline: SHGD and L-SVRHG as a jitted `lax.scan`. Only the benchmark needs JAX."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax, random
from jax.nn import log_sigmoid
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

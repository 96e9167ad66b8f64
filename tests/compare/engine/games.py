"""Games as people write them, on the batches of `routes.Rows`. None is tuned to the engine."""

import math

import torch
from torch import nn
from torch.nn import functional as F

import hamgan
from hamgan.projections import ball, box, simplex

GAMES = {}


def mlp(*sizes, activation=nn.Tanh):
    layers = [nn.Linear(*sizes[:2])]
    for k in range(1, len(sizes) - 1):
        layers += [activation(), nn.Linear(*sizes[k : k + 2])]
    return nn.Sequential(*layers)


def game(first, second, project=None):
    """The players are shapes or make modules. `losses` gives both losses, or the first alone."""

    def make(player):
        return nn.Parameter(torch.randn(player) / 2) if isinstance(player, tuple) else player()

    def decorate(losses):
        class Written(hamgan.Game):
            def __init__(self):
                super().__init__()
                self.u, self.v = make(first), make(second)

            def players(self):
                both = self.u, self.v
                return [p.parameters() if isinstance(p, nn.Module) else [p] for p in both]

            def losses(self, batch):
                value = losses(self.u, self.v, *batch)
                return value if isinstance(value, tuple) else (value, -value)

        if project:
            Written.project = lambda self, parameters: project(parameters)
        GAMES[losses.__name__] = Written

    return decorate


def generator(activation=nn.Tanh):
    return lambda: mlp(3, 8, 3, activation=activation)


def critic(activation=nn.Tanh):
    return lambda: mlp(3, 8, 8, 1, activation=activation)


@game((3,), (3,))
def instrumental_variables(w, f, x, y, label, group):
    return ((y - x @ w) * (x.sin() @ f) - 0.25 * (x.sin() @ f) ** 2).mean()


@game((3,), (3,), lambda p: {"v": ball(p["v"], 0.3)})
def adversarial_logistic_regression(w, delta, x, y, label, group):
    return F.binary_cross_entropy_with_logits((x + delta) @ w, label)


@game((3,), (3,), lambda p: {"v": box(p["v"], -0.1, 0.1)})
def robust_support_vectors(w, delta, x, y, label, group):
    return torch.clamp(1 - (2 * label - 1) * ((x + delta) @ w), min=0).mean() + 0.1 * w.norm()


@game((3,), (3,), lambda p: {"v": simplex(p["v"])})
def worst_group(w, q, x, y, label, group):
    return (q[group] * (x @ w - y) ** 2).mean()


@game((3,), (3,))
def worst_group_by_scatter(w, logits, x, y, label, group):
    sums = torch.zeros(3).scatter_add(0, group, (x @ w - y).abs()) / len(x)
    return logits.softmax(0) @ sums


@game((3,), (3,))
def worst_group_by_one_hot(w, logits, x, y, label, group):
    members = F.one_hot(group, 3).to(x.dtype)
    losses = F.huber_loss(x @ w, y, reduction="none")
    return (members * logits.softmax(-1)).sum(1) @ losses / len(x)


@game((3,), (3,))
def entropic_matrix_game(a, b, x, y, label, group):
    p, q = a.softmax(0), b.softmax(0)
    payoff = torch.tensor([[0, 1, -1], [-1, 0, 1], [1, -1, 0.0]])
    return p @ payoff @ q + 0.1 * (p * p.log()).sum() - 0.1 * (q * F.log_softmax(b, 0)).sum()


@game((3,), (3,))
def tilted_risk(w, v, x, y, label, group):
    return torch.logsumexp(x * w + v, dim=1).mean() - v.square().sum()


@game((3,), ())
def conditional_value_at_risk(w, level, x, y, label, group):
    risk = level + F.relu((x @ w - y) ** 2 - level).mean() / 0.3
    return risk, risk


@game((3,), (3,))
def sorted_features(w, v, x, y, label, group):
    return ((x * w).sort(dim=1).values @ v).mean() + w @ w - v @ v


@game((3,), (2,), lambda p: {"v": p["v"].clamp(min=0)})
def lagrangian(w, mu, x, y, label, group):
    return F.mse_loss(x @ w, y) + mu @ torch.stack([w.abs().sum() - 1, w.max() - 0.5])


@game((3, 3), (3, 3))
def matrix_sensing(a, b, x, y, label, group):
    fit = torch.einsum("ni,ij,nj->n", x, a @ b.T, x) - y
    return fit.tanh().mean() + torch.trace(a.T @ a) - torch.linalg.norm(b) ** 2


@game((3, 3), (3, 3))
def covariance_gan(a, w, x, y, label, group):
    return (w * (x.T @ x / len(x) - a.tril() @ a.tril().T)).sum() - 0.1 * w.pow(2).sum()


@game((1,), (1,))
def dirac_gan(theta, psi, x, y, label, group):
    return -F.softplus(-theta * psi).sum() - math.log(2)


@game((2,), (2,))
def cournot(first, second, x, y, label, group):
    price = (5 + y[:, None] - first.exp() - second.exp()).mean(0)
    return -(first.exp() * (price - 1)).sum(), -(second.exp() * (price - 2)).sum()


@game((), ())
def forsaken(u, v, x, y, label, group):
    def bump(z):
        return z**2 / 4 - z**4 / 2 + z**6 / 6

    return u * (v - 0.45) + bump(u) - bump(v)


@game((4,), (4,))
def total_variation(u, p, x, y, label, group):
    return ((u - y.mean()) ** 2).sum() / 2 + (torch.diff(u) * p[1:]).sum() + u.roll(1).cumsum(0) @ p


@game((3,), (3,))
def kernel_discrepancy(shift, scale, x, y, label, group):
    distances = ((x - (x.flip(1) + shift)) * F.softplus(scale)).pow(2).sum(-1)
    return -torch.exp(-distances / 2).mean()


@game(generator(), critic())
def saturating_gan(g, d, x, *_):
    return F.logsigmoid(d(x)).mean() + F.logsigmoid(-d(g(x.cos()))).mean()


@game(generator(nn.ReLU), critic(lambda: nn.LeakyReLU(0.2, inplace=True)))
def gan_with_sigmoids(g, d, x, *_):
    real, fake, loss = d(x).sigmoid(), d(g(x.cos())).sigmoid(), nn.BCELoss()
    ones, zeros = torch.ones_like(real), torch.zeros(len(x), 1)
    return loss(fake, ones), loss(real, ones) + loss(fake, zeros)


@game(generator(nn.GELU), critic(nn.SiLU))
def hinge_gan(g, d, x, *_):
    fake = d(g(x.cos()))
    return -fake.mean(), F.relu(1 - d(x)).mean() + F.relu(1 + fake).mean()


@game(generator(nn.ELU), critic(nn.Softplus))
def least_squares_gan(g, d, x, *_):
    fake = d(g(x.cos())).squeeze(1)
    return ((fake - 1) ** 2).mean(), ((d(x).view(-1) - 1) ** 2 + fake**2).mean()


@game(generator(), critic())
def gan_with_gradient_penalty(g, d, x, *_):
    fake = g(x.cos())
    between = ((x + fake) / 2).detach().requires_grad_(True)
    (slope,) = torch.autograd.grad(d(between).sum(), between, create_graph=True)
    return -d(fake).mean(), (d(fake) - d(x)).mean() + ((slope.norm(2, dim=1) - 1) ** 2).mean()


@game(generator(), critic(nn.ReLU), lambda p: {k: p[k].clamp(-0.3, 0.3) for k in p if k[0] == "v"})
def clipped_wasserstein_gan(g, d, x, *_):
    return torch.mean(d(x)) - torch.mean(d(g(x.cos())))


@game(generator(), lambda: nn.utils.parametrizations.spectral_norm(nn.Linear(3, 2)))
def gan_with_spectral_norm(g, d, x, *_):
    real, fake = d(torch.cat([x, g(x.cos())])).tanh().chunk(2)
    return (real - fake).mean()


@game(generator(), lambda: nn.Sequential(nn.Linear(3, 6), nn.LayerNorm(6), nn.Linear(6, 1)))
def f_gan_with_layer_norm(g, d, x, *_):
    return d(x).mean() - torch.exp(d(g(x.cos())) - 1).mean()


@game(lambda: nn.Embedding(3, 3), lambda: mlp(6, 8, 1, activation=nn.PReLU))
def conditional_gan(means, d, x, y, label, group):
    def score(rows):
        return d(torch.cat([rows, torch.eye(3)[group]], dim=1))

    return -F.softplus(-score(x)).mean() - F.softplus(score(means(group))).mean()


@game(lambda: mlp(3, 6, 3), lambda: mlp(3, 3))
def domain_adversarial(encoder, domain, x, y, label, group):
    features = encoder(x)
    confusion = F.cross_entropy(domain(features), group)
    return F.cross_entropy(features[:, :2], label.long()) - confusion, confusion


@game(lambda: mlp(3, 4, 1), lambda: mlp(3, 4, 1, activation=nn.Sigmoid))
def adversarial_reweighting(model, adversary, x, y, label, group):
    weights = 1 + torch.sigmoid(adversary(x))[:, 0]
    return (weights * F.smooth_l1_loss(model(x).flatten(), y, reduction="none")).mean()


@game(generator(), generator())
def contrastive(encoder, attacker, x, *_):
    one, other = F.normalize(encoder(x), dim=1), encoder(x + 0.1 * attacker(x))
    return -F.cosine_similarity(one, other).mean()


@game(lambda: mlp(1, 8, 1), lambda: mlp(1, 8, 1))
def competitive_pinn(u, critic, x, *_):
    t = x[:, :1].clone().requires_grad_()
    (slope,) = torch.autograd.grad(u(t), t, torch.ones_like(t), create_graph=True)
    return (critic(t) * (slope - torch.cos(math.pi * t))).mean()


@game((3, 3), (3,))
def actor_and_critic(policy, value, x, y, label, group):
    chosen = F.log_softmax(x @ policy, dim=1).gather(1, group.unsqueeze(1)).squeeze(1)
    advantage = y - x @ value
    return -(chosen * advantage.detach()).mean(), advantage.pow(2).mean()


@game((3, 3), (3,))
def best_action(weights, h, x, y, label, group):
    values = x @ weights
    error = y + 0.9 * values.max(dim=1).values - values[torch.arange(len(x)), group]
    return (error * (x @ h) - (x @ h) ** 2 / 2).mean()


@game((3,), (3,))
def written_with_loops(u, v, x, *_):
    total = 0
    for k in range(3):
        total += u[k] * v[(k + 1) % 3] * x[:, k].mean() + torch.where(u[k] > 0, u[k], 0.0) ** 2
    return total


# These have an operation that the loop asks torch for.


@game((3,), (3,))
def largest_two(w, v, x, *_):
    return (x * w).topk(2).values.mean() + w @ v


@game((3, 3), (3,))
def gaussian_likelihood(a, v, x, *_):
    covariance = a @ a.T + torch.eye(3)
    return torch.logdet(covariance) + (x + v).mean(0) @ torch.linalg.solve(covariance, v)


@game(lambda: nn.Conv1d(1, 1, 3, padding=1), critic())
def convolutional_gan(g, d, x, *_):
    return (d(x) - d(g(x[:, None])[:, 0])).mean()

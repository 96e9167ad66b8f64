"""A batched seed against the same seed in a Trainer, for written games and for made-up ones."""

import random
from functools import partial

import pytest
import torch
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from torch import nn
from torch.optim import SGD, Adam, AdamW, RMSprop, lr_scheduler

import hamgan
from hamgan.compare.engine.native.source import Source
from hamgan.projections import ball, box, simplex
from tests.compare.engine.games import GAMES
from tests.compare.engine.routes import Case, Quadratic, Rows

ASK_TORCH = "largest_two", "gaussian_likelihood", "convolutional_gan"
QUICK = "worst_group", "gan_with_sigmoids"


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=() if name in QUICK else pytest.mark.slow) for name in GAMES]
)
def test_a_game_as_people_write_it_runs_in_plain_cpp(name):
    adam = partial(Adam, eps=1e-5)  # A smaller one would magnify a gradient that is only rounding.
    for method in (
        partial(hamgan.AlternatingGDA, optimizer=adam),
        partial(hamgan.Consensus, weight=1),
    ):
        case = Case(GAMES[name], partial(method, lr=0.02, checks="off"))
        case.assert_routes_agree(True)
        (seed,) = case.ensemble([0]).members
        calls = Source([seed.stages[0].function], seed.carry, seed.plan.tables).torch_calls
        called = {call.op for call in calls} - {torch.ops.aten.sort.default}
        assert bool(called) == (name in ASK_TORCH), called
        if name in QUICK:
            break


def choices(**options):
    return st.fixed_dictionaries({key: st.sampled_from(each) for key, each in options.items()})


def made(kind, **options):
    return choices(**options).map(lambda chosen: partial(kind, **chosen))


YES_OR_NO, DECAY = [False, True], [0, 0.1]
OPTIMIZERS = st.one_of(
    st.sampled_from([SGD, [Adam, partial(RMSprop, momentum=0.5)]]),
    made(SGD, momentum=[0.5], dampening=[0, 0.3], weight_decay=DECAY),
    made(SGD, momentum=[0.8], nesterov=[True], maximize=YES_OR_NO),
    made(Adam, betas=[(0.9, 0.999), (0.0, 0.9)], amsgrad=YES_OR_NO, weight_decay=DECAY),
    made(Adam, eps=[1e-3], decoupled_weight_decay=YES_OR_NO, weight_decay=DECAY, foreach=YES_OR_NO),
    made(AdamW, amsgrad=YES_OR_NO, maximize=YES_OR_NO),
    made(RMSprop, alpha=[0.99, 0.5], centered=YES_OR_NO, momentum=[0, 0.7], weight_decay=DECAY),
)
SCHEDULERS = st.sampled_from(
    [
        None,
        None,
        partial(hamgan.DecreasingLR, switch_step=4),
        partial(lr_scheduler.StepLR, step_size=3, gamma=0.5),
        partial(lr_scheduler.LambdaLR, lr_lambda=lambda k: 1 / (1 + k)),
        partial(lr_scheduler.OneCycleLR, max_lr=0.02, total_steps=999),
        partial(lr_scheduler.CyclicLR, base_lr=0.01, max_lr=0.02, step_size_up=3),
    ]
)


def lookahead(**options):
    return hamgan.Lookahead(hamgan.AlternatingGDA(), every=3, **options)


FOR_ANY_GAME = st.one_of(
    st.sampled_from([hamgan.SGDA, hamgan.OptimisticGDA, hamgan.HGD, lookahead]),
    made(hamgan.AlternatingGDA, discriminator_steps=[1, 3]),
    made(hamgan.Extragradient, sample=["same", "fresh"]),
    made(hamgan.Consensus, weight=[0.3], one_sided=YES_OR_NO),
    made(hamgan.SVRE, p=[0.4], restart_p=[0, 0.5]),
)
WITHOUT_CONSTRAINTS = st.one_of(
    st.sampled_from([hamgan.SHGD, hamgan.SGA]),
    made(hamgan.LSVRHG, p=[0.3], restart_every=[None, 4]),
    made(hamgan.VRConsensus, p=[0.3]),
)
#: How a game may hold something that differs by seed.
HOLDERS = {
    "number": lambda: random.uniform(0.5, 1),
    "tensor": lambda: torch.rand(3, dtype=torch.float64),
    "buffer": lambda: nn.Buffer(torch.rand(3)),
    "frozen": lambda: nn.Parameter(torch.rand(3), requires_grad=False),
}


def average(self, c, batch):
    self.average.lerp_(self.u.detach(), 0.3)
    return (self.u - c * self.average.clone()).square().sum()


def count(self, c, batch):
    self.calls += 1  # Only a Trainer can run this.
    return (c * self.u).sum() * (self.calls > 20)


TERMS = [
    lambda self, c, batch: (self.u - c).square().sum(),
    lambda self, c, batch: (self.u.abs() - 2 * c).clamp(min=0).square().sum(),
    lambda self, c, batch: torch.where(self.u * self.v > c, self.u, 0).sum(),
    lambda self, c, batch: (batch[0] * self.u * c).logsumexp(1).mean(),
    lambda self, c, batch: (self.v.softmax(0)[batch[3]] * (batch[0] @ (c * self.u)).tanh()).mean(),
    lambda self, c, batch: (self.u * c).sort().values @ self.v,
    lambda self, c, batch: self.by_seed(c * self.u).sum() * (len(batch[0]) > 10),
    average,
    count,
]
PROJECTIONS = [
    lambda c, u, v: {"v": simplex(v)},
    lambda c, u, v: {"u": ball(u, 0.7), "v": box(v, -c, c)},
]


@st.composite
def cases(draw):
    """A case, and whether it can be batched."""
    terms = draw(st.lists(st.sampled_from(TERMS), min_size=1, max_size=2))
    holder = HOLDERS[draw(st.sampled_from([*HOLDERS]))]
    projection = draw(st.sampled_from([None, None, *PROJECTIONS]))

    class MadeUp(Quadratic):
        def build(self):
            self.c, self.average, self.calls = holder(), nn.Buffer(torch.zeros(3)), 0
            self.by_seed = random.choice([torch.sin, torch.cos])

        def term(self, batch):
            return sum(term(self, self.c, batch) for term in terms) / 4

    if projection:
        MadeUp.project = lambda self, named: projection(self.c, named["u"], named["v"])
    kind = draw(FOR_ANY_GAME if projection else FOR_ANY_GAME | WITHOUT_CONSTRAINTS)
    options = draw(
        choices(lr=[0.02, [0.01, 0.03]], clip_norm=[None, 1], output=["last", "average", "random"])
    )
    options |= {"optimizer": draw(OPTIMIZERS), "scheduler": draw(SCHEDULERS), "checks": "off"}
    if isinstance(options["optimizer"], list):
        options["scheduler"] = None  # Two of them need a momentum of one kind.
    data = draw(made(Rows, batch_size=[1, 4], chunk_size=[100, 10], micro_batch_size=[None, 3]))
    budget = draw(st.sampled_from([("steps", 10, 2), ("gradients", 150, 3)]))
    return Case(MadeUp, partial(kind, **options), data, budget), count not in terms


def check(case, can_be_batched, *compile):
    if can_be_batched:
        case.assert_routes_agree(*compile)
    else:
        assert "calls changes" in case.reason()


SEEDED = partial(settings, derandomize=True, deadline=None, suppress_health_check=[*HealthCheck])
pytestmark = pytest.mark.filterwarnings("ignore::hamgan.HamganWarning")


@SEEDED(max_examples=15)
@given(cases())
def test_a_made_up_game_method_and_setting(case):
    check(*case)


@pytest.mark.slow
@SEEDED(max_examples=100)
@given(cases())
def test_many_more_also_compiled(case):
    check(*case, False, True)

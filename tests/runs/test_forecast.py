from types import SimpleNamespace

import pytest

from hamgan.runs import forecast

DECAY = "--method.scheduler torch.optim.lr_scheduler.LinearLR --method.scheduler.start_factor 1 "
DECAY += "--method.scheduler.end_factor 0.1 --method.scheduler.total_iters"


@pytest.fixture
def fit(command, monkeypatch):
    """Its clock makes the four timed steps take a minute each."""
    times = iter([0, 0, 240, 240])
    clock = SimpleNamespace(monotonic=lambda: next(times))
    monkeypatch.setattr(forecast, "time", clock)
    return lambda options: command(f"fit --config bilinear --method.compile false {options}").err


def test_a_run_says_how_long_it_will_take(fit):
    said = fit(f"--trainer.max_steps 16 {DECAY} 16")
    assert "At 60 s a step, it will take about 10 minutes to reach step 16.\n" in said


def test_a_schedule_of_another_length_is_pointed_out(fit):
    assert "--method.scheduler.total_iters 16." in fit(f"--trainer.max_steps 16 {DECAY} 99")


@pytest.mark.parametrize(
    ("seconds", "text"),
    [(0.1, "2 seconds"), (119, "119 seconds"), (7199, "120 minutes"), (3e5, "3 days")],
)
def test_a_duration_has_a_unit_that_suits_it(seconds, text):
    assert forecast.duration(seconds) == text

import csv
import sys
from pathlib import Path

import numpy as np
import pytest
import yaml
from matplotlib.figure import Figure
from scipy import stats

from hamgan.compare import runner
from hamgan.compare.config import read_comparison
from hamgan.compare.figures import _curve, mean_and_band
from hamgan.compare.plan import SETTLED, Outcome
from hamgan.compare.results import MethodResult, file_name, read_results
from hamgan.compare.text_table import table
from hamgan.support.shipped import shipped_configs
from tests.helpers import scalars, summary


def method(kind, **arguments):
    return {"class_path": kind, "init_args": arguments}


def write(methods, **more):
    small = {"base": "bilinear", "data": {"init_args": {"n": 3, "dim": 3}}}
    config = small | {"seeds": 3, "steps": 30, "points": 3, "methods": methods} | more
    Path("a.yaml").write_text(yaml.dump(config, sort_keys=False))


def rows(name="results.csv"):
    return list(csv.DictReader(Path("out", name).read_text(encoding="utf-8").splitlines()))


COMPARE = "compare --config a.yaml --out out --workers 1"


def test_a_grid_is_tuned_on_other_seeds_and_everything_is_written(command):
    write({"hgd": method("HGD", lr=[0.1, 3, 1e30]), "sgda": "SGDA"})
    result = command(COMPARE)
    assert result.code == 0
    assert "lr=3" in result.out
    assert list(rows()[0])[:6] == [
        "experiment",
        "method",
        "seed",
        "step",
        "status",
        "hamiltonian/value",
    ]
    own = [row for row in rows() if (row["method"], row["seed"]) == ("hgd", "2")]
    # The mean A is I/3, so each step multiplies ξ by 1 − γ/9.
    wanted = [(2 / 3) ** (2 * step) for step in (0, 10, 20, 30)]
    assert [float(row["hamiltonian/relative"]) for row in own] == pytest.approx(wanted, rel=1e-6)
    assert scalars("out/runs/a/hgd/seed_2", "cost/gradients") == [
        (k, 6 * k) for k in (0, 10, 20, 30)
    ]
    assert [row["failed"] for row in rows("grid.csv")] == ["0", "0", "3"]
    assert Path("out/a.hamiltonian_relative.pdf").read_bytes().startswith(b"%PDF")
    assert command("compare --redraw out/results.csv --out again").code == 0
    picture = "a.hamiltonian_relative.png"
    assert Path("again", picture).read_bytes() == Path("out", picture).read_bytes()


@pytest.mark.parametrize("batch", ["true", "false"])
def test_a_seed_that_diverges_does_not_stop_the_others(batch, command):
    write({"m": method("HGD", lr=0.7)}, base="wgan", data={"init_args": {"n": 50}}, seeds=6)
    result = command(COMPARE, "--batch", batch)
    statuses = {row["seed"]: row["status"] for row in rows()}
    failed = list(statuses.values()).count("diverged")
    assert result.code == 0
    assert 0 < failed < 6
    assert f"{failed}/6 (seeds" in result.out


def test_the_tables_cost_is_that_of_the_seeds_that_finished():
    def outcome(status, cost):
        return Outcome(status, [{"step": 1, "seconds": 1, "m/m": 1, "cost/gradients": cost}])

    seeds = {0: outcome("diverged", 0), 1: outcome("diverged", 0), 2: outcome("finished", 777)}
    assert " 777 " in table([MethodResult("e", "label", "", ["m/m"], seeds)])


def test_tuning_on_a_reported_seed_is_warned_of(command):
    write({"hgd": method("HGD", lr=[0.1, 3])}, tuning_seeds=[2], steps=2)
    assert "Seed 2 is among both" in command(COMPARE).err


def test_started_again_it_keeps_finished_runs_and_never_those_of_another_config(
    command, monkeypatch
):
    write({"a": method("HGD", lr=1), "b": method("SGDA")})
    with monkeypatch.context() as patch:
        real = runner._in_ensemble

        def interrupted(job, *more, **options):
            if job.title.endswith("b"):
                raise KeyboardInterrupt
            return real(job, *more, **options)

        patch.setattr(runner, "_in_ensemble", interrupted)
        assert command(COMPARE).code == 130
    assert "Kept 3 " in command(COMPARE).out
    before = rows()
    write({"a": method("HGD", lr=2)})
    assert "Kept" not in command(COMPARE).out
    assert rows()[1]["hamiltonian/value"] != before[1]["hamiltonian/value"]
    assert [path.name for path in Path("out/runs/a").iterdir()] == ["a"]


def test_labels_stay_plain_text(command):
    labels = ["=1+1", "../up", "$\\bad{$", "_a, 'b'", "A", "a"]
    write(dict.fromkeys(labels, "SGDA"), seeds=1, steps=2)
    assert command(COMPARE).code == 0
    assert rows()[0]["method"] == "'=1+1"
    assert [result.label for result in read_results(Path("out/results.csv"))] == labels
    assert len({path.name.lower() for path in Path("out/runs/a").iterdir()}) == len(labels)
    assert file_name("con") != "con"


@pytest.mark.slow
def test_a_neural_gan_on_two_cores(command):
    adam = method("SGDA", lr=1e-3, optimizer=method("torch.optim.Adam", betas=[0.5, 0.9], eps=1e-5))
    write({"adam": adam}, base="digits", data={}, seeds=2, steps=4, points=2)
    assert "one seed at a time" in command(COMPARE, "--workers", 2).err
    command(
        "fit --config digits --seed_everything 1 --trainer.max_steps 4 --method SGDA "
        "--method.optimizer Adam --method.optimizer.betas [0.5,0.9]"
    )
    wanted = scalars("runs/digits/version_0", "quality/frechet")[-1]
    assert (int(rows()[-1]["step"]), float(rows()[-1]["quality/frechet"])) == pytest.approx(wanted)


@pytest.mark.parametrize(
    ("methods", "more", "cause"),
    [
        ({"a": method("SGDA", lr=[0.1, -1])}, {}, "a: a: lr must be"),
        ({"a": method("SGDA", rate=1)}, {}, "rate"),
        ({"a": "SGDA"}, {"seed": 3}, "Did you mean seeds"),
        ({"a": "SGDA"}, {"gradients": 5}, "both steps and gradients"),
        ({"a": "SGDA"}, {"metric": "quality/frechet"}, "does not log"),
        ({"a": "SGDA"}, {"seeds": [1, 1]}, "different seeds"),
        ({"a": method("SVRE", lr=[1] * 999, p=[1] * 999)}, {}, "limit"),
        ({}, {}, "needs `methods`"),
    ],
)
def test_a_mistake_shows_before_anything_runs(methods, more, cause, command):
    write(methods, **more)
    result = command(COMPARE)
    assert (result.code, Path("out").exists()) == (2, False)
    assert cause in result.err


def test_a_list_is_a_grid_only_where_the_argument_takes_its_elements(command):
    networks = {"init_args": {"generator": {"init_args": {"hidden": [8, 8]}}, "r1": [0, 1]}}
    write({"a": method("SGDA", lr=[[0.1, 0.2]])}, base="digits", data={}, model=networks)
    (experiment,) = read_comparison(Path("a.yaml"), {})
    assert [setting.varied for setting in experiment.methods["a"]] == ["r1=0", "r1=1"]
    assert experiment.methods["a"][0].config["method"]["init_args"]["lr"] == [0.1, 0.2]


def test_paper_all_holds_every_experiment_of_the_paper():
    shipped = shipped_configs()
    names = {f"paper/{each.name}" for each in read_comparison(shipped["paper/all"], {})}
    assert names == {name for name in shipped if name.startswith("paper/")} - {"paper/all"}


def test_the_band_is_students_interval():
    values = np.random.default_rng(0).normal(size=(10, 1))
    wanted = stats.ttest_1samp(values[:, 0], 0).confidence_interval(0.95)
    assert np.ravel(mean_and_band(values)[1:]) == pytest.approx(list(wanted))


@pytest.mark.parametrize(
    ("settled", "end", "last"), [((), 10, 1e-1), ((10,), 30, 1e-2), ((10, 30), 30, 1e-2)]
)
def test_only_a_seed_that_has_settled_keeps_its_last_value(settled, end, last):
    def seed(cost):  # H falls tenfold in 10 gradients.
        rows = [{"cost/gradients": k, "h/x": 10 ** (-k / 10)} for k in (0, cost)]
        rows[-1] |= {SETTLED: 1.0} if cost in settled else {}
        return Outcome("finished", rows)

    result = MethodResult("game", "method", "", ["h/x"], {0: seed(10), 1: seed(30)})
    line = _curve(Figure().subplots(), result, "h/x", {"color": "k"})
    assert line.get_xydata()[-1] == pytest.approx([end, last])


def test_results_say_which_seeds_ended_early_as_solved(command):
    write({"implicit": "Implicit", "lsvrhg": "LSVRHG"}, seeds=1)
    assert command(COMPARE).code == 0
    implicit, lsvrhg = (each.outcomes[0].rows for each in read_results(Path("out/results.csv")))
    assert [row.get(SETTLED) for row in implicit] == [None] * (len(implicit) - 1) + [1]
    assert implicit[-1]["step"] < lsvrhg[-1]["step"] == 30
    assert not any(SETTLED in row for row in lsvrhg)


OWN_DATA = """
import hamgan, numpy, torch
from helper_of_own_data import SCALE

class Data(hamgan.GaussianDataModule):
    def __init__(self, **kwargs):
        super().__init__(source=SCALE * torch.from_numpy(numpy.load("hidden.npy")), **kwargs)
"""


@pytest.mark.parametrize("what", ["source", "probabilities", "unnamed file", "imported code"])
def test_a_result_is_never_kept_once_its_data_or_code_has_changed(what, command):
    def save(value):
        values = np.ones(5000)
        values[2] = value  # a row that no fingerprint samples
        np.save({"unnamed file": "hidden.npy"}.get(what, "named.npy"), values)
        Path("helper_of_own_data.py").write_text(f"SCALE = {value if 'code' in what else 1}")

    np.save("hidden.npy", np.arange(5000.0))
    Path("own_data.py").write_text(OWN_DATA)
    data = {
        "source": {"init_args": {"source": "named.npy"}},
        "probabilities": {"init_args": {"n": 5000, "batch_size": 1, "probabilities": "named.npy"}},
    }.get(what, {"class_path": "own_data.Data"})
    write({"a": "SGDA"}, base="wgan", data=data, seeds=1, steps=2)
    save(1)
    try:
        assert command(COMPARE).code == 0
        assert "Kept 1 " in command(COMPARE).out
        save(2)
        result = command(COMPARE)
    finally:
        for name in "own_data", "helper_of_own_data":
            sys.modules.pop(name, None)
    assert (result.code, "Kept" in result.out) == (0, False)


OWN_GAME = """
import pathlib, torch, hamgan

class Game(hamgan.Game):
    def __init__(self):
        super().__init__()
        self.u, self.v = (torch.nn.Parameter(torch.randn(3)) for _ in range(2))

    def adapt(self, data):
        self.shift = torch.randn(3).double()

    def players(self):
        return [self.u], [self.v]

    def losses(self, batch):
        g = (self.u - self.shift - torch.linspace(0, 1, 3)) @ self.v * self.scale()
        return g, -g

    def scale(self):
        return 1

class ByEachSeed(Game):
    def __init__(self):
        super().__init__()
        self.read = float(pathlib.Path(f"scale_{torch.initial_seed()}.txt").read_text())

    def scale(self):
        return self.read

class ByAHook(Game):
    def on_train_batch_start(self, *_):
        self.u.data *= float(pathlib.Path("scale_1.txt").read_text())

AT_IMPORT = float(pathlib.Path("scale_1.txt").read_text())

class AtImport(Game):
    def scale(self):
        return AT_IMPORT

class NeedsTrainer(Game):
    def setup(self, stage):
        self.first = 2

    def scale(self):
        return self.first / (1 + self.trainer.global_step)
"""


@pytest.fixture
def own_game(command):
    """Compares on that class, imported anew."""
    Path("own_game.py").write_text(OWN_GAME)
    for seed in 0, 1:
        Path(f"scale_{seed}.txt").write_text("1")

    def compare(name):
        config = {"model": f"own_game.{name}", "trainer": {"precision": "64-true"}}
        config |= {"methods": {"a": "SGDA"}, "seeds": 2, "steps": 3}
        Path("a.yaml").write_text(yaml.dump(config))
        sys.modules.pop("own_game", None)
        return command(COMPARE)

    yield compare
    sys.modules.pop("own_game", None)


@pytest.mark.parametrize("name", ["ByEachSeed", "ByAHook", "AtImport"])
def test_a_result_is_never_kept_once_a_file_that_the_game_reads_has_changed(name, own_game):
    own_game(name)
    before = rows()[-1]["hamiltonian/value"]
    assert "Kept 2 " in own_game(name).out
    Path("scale_1.txt").write_text("0.5")
    assert own_game(name).code == 0
    assert rows()[-1]["hamiltonian/value"] != before


@pytest.mark.parametrize(("name", "said"), [("Game", False), ("NeedsTrainer", True)])
def test_each_route_gives_what_the_command_fit_gives(name, said, own_game, command):
    notice = "a: a runs one seed at a time, in a Trainer, since NeedsTrainer has its own setup."
    err = own_game(name).err
    assert (notice in err, "one seed at a time" in err) == (said, said)
    command(
        f"fit --model own_game.{name} --method SGDA --seed_everything 1 "
        "--trainer.max_steps 3 --trainer.precision 64-true"
    )
    (folder,) = Path("runs").glob("*/version_0")
    wanted = summary(folder)["metrics"]["hamiltonian/value"]
    assert float(rows()[-1]["hamiltonian/value"]) == pytest.approx(wanted, rel=1e-12)

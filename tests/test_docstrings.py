"""Each public name explains itself, and each method's example gives what it prints."""

import doctest
import inspect
import re
from pathlib import Path

import pytest

import hamgan

PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (hamgan, hamgan.metrics, hamgan.projections)
    for name in module.__all__
    if callable(getattr(module, name))
}
METHODS = [
    value
    for value in PUBLIC.values()
    if inspect.isclass(value) and issubclass(value, hamgan.Method) and value is not hamgan.Method
]


@pytest.mark.parametrize("name", PUBLIC)
def test_a_docstring_has_the_purpose_and_every_argument(name):
    value = PUBLIC[name]
    assert value.__doc__
    function = value.__init__ if inspect.isclass(value) else value
    if not getattr(function, "__module__", "").startswith("hamgan"):
        return
    if "the arguments of `Method`" in value.__doc__:
        assert function is hamgan.Method.__init__
        return
    text = f"{value.__doc__}\n{function.__doc__}"
    for each in inspect.signature(function).parameters.values():
        if each.name != "self" and each.kind not in (each.VAR_KEYWORD, each.VAR_POSITIONAL):
            assert re.search(rf"(?m)^ +{each.name}: ", text), each.name


@pytest.mark.parametrize("value", [*METHODS, hamgan.backward], ids=lambda each: each.__name__)
def test_a_methods_example_runs(value, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    examples, namespace = doctest.DocTestParser().get_examples(value.__doc__), {}
    assert examples[-1].want
    if value is not hamgan.backward:
        assert "←" in value.__doc__ and re.search(r"\b(19|20)\d\d\b", value.__doc__)
    for example in examples:  # not by doctest, which would compare the progress bar too
        capsys.readouterr()
        exec(compile(example.source, value.__name__, "single"), namespace)
        assert not example.want or capsys.readouterr().out == example.want


def test_the_api_page_has_every_public_name():
    page = (Path(__file__).parents[1] / "docs" / "api.md").read_text(encoding="utf-8")
    assert sorted(re.findall(r"(?m)^::: (.*)", page)) == sorted(PUBLIC)

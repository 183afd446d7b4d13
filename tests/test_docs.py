"""Every code block in the docs, and every docstring example, runs."""

import doctest
import inspect
import re
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import sklearn_acedlnm
from sklearn_acedlnm import bases, datasets, plotting, reshape, simulation

ROOT = Path(__file__).resolve().parents[1]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
MODULES = (sklearn_acedlnm, bases, datasets, plotting, reshape, simulation)
PUBLIC = {name: getattr(module, name) for module in MODULES for name in module.__all__}


def text(path):
    return path.read_text(encoding="utf-8")


@pytest.mark.filterwarnings("ignore::sklearn_acedlnm.BridgedGapWarning")
@pytest.mark.parametrize("page", [p for p in PAGES if BLOCK.search(text(p))], ids=lambda p: p.name)
def test_code_blocks_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(compile("\n".join(BLOCK.findall(text(page))), page.name, "exec"), {"__name__": __name__})
    plt.close("all")


def test_the_readme_shows_what_its_first_example_prints(capsys):
    readme = text(ROOT / "README.md")
    exec(BLOCK.search(readme)[1], {})
    plt.close("all")
    printed = capsys.readouterr().out
    assert printed.startswith(readme.split("```text\n")[1].split("```")[0])
    assert "Warnings" not in printed


@pytest.mark.parametrize("name", [name for name, item in PUBLIC.items() if ">>>" in item.__doc__])
def test_docstring_examples_hold(name):
    example = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, {}, name, None, 0)
    assert doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE).run(example).failed == 0


@pytest.mark.parametrize("name", PUBLIC)
def test_public_names_are_listed_and_their_parameters_described(name):
    item = PUBLIC[name]
    assert re.search(rf"^   (\w+\.)?{name}$", text(ROOT / "docs" / "api.md"), re.MULTILINE)
    if inspect.isclass(item) and issubclass(item, Warning):
        return
    methods = inspect.getmembers(item, inspect.isroutine) if inspect.isclass(item) else []
    own = [m for n, m in methods if n[0] != "_" and m.__module__.startswith("sklearn_acedlnm")]
    for each in [item, *own]:
        for parameter in set(inspect.signature(each).parameters) - {"self", "args", "kwargs"}:
            assert re.search(rf"^[ *]*(\w+, )*{parameter}\b", each.__doc__, re.MULTILINE), each


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\(([^)#]+)[^)]*\)", text(page)):
        assert (page.parent / target).exists(), target

"""The manual's code runs, and the manual covers the public interface."""

import inspect
import re
import runpy
import warnings
from pathlib import Path

import pytest

import jaxsim as js

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (js, js.random, js.mcmc, js.diagnostics, js.plot)
    for name in module.__all__
    if name in vars(module) and not inspect.ismodule(getattr(module, name))
}


def blocks_of(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


def case_of(page):
    marks = pytest.mark.optimized if page.name == "bayesian-models.md" else ()  # its runs are long
    return pytest.param(page, marks=marks, id=page.name)


@pytest.mark.manual
@pytest.mark.parametrize("page", [*map(case_of, filter(blocks_of, PAGES))])
def test_the_code_of_a_page_runs_without_a_warning(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    with warnings.catch_warnings():
        warnings.simplefilter("error", js.SamplingWarning)
        for number, block in enumerate(blocks_of(page), start=1):
            exec(compile(block, f"block {number} of {page.name}", "exec"), namespace)
    assert capsys.readouterr().out or any(tmp_path.iterdir())


@pytest.mark.manual
@pytest.mark.parametrize("script", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.name)
def test_an_example_prints_numbers_and_saves_a_figure(script, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(script, run_name="__main__")
    printed = capsys.readouterr().out
    assert re.search(r"\d", printed) and not re.search(r"\bnan\b", printed)
    assert (tmp_path / "figures" / f"{script.stem}.png").exists()


def test_every_public_name_has_an_example():
    assert [name for name, item in PUBLIC.items() if ">>>" not in (item.__doc__ or "")] == []


def test_every_public_name_is_in_the_manual():
    code = re.findall(r"```.*?```|`.*?`", "".join(map(Path.read_text, PAGES)), re.DOTALL)
    words = set(re.findall(r"\w+", " ".join(code)))
    assert [name for name in PUBLIC if name.rpartition(".")[2] not in words] == []

"""The manual's examples run, its links lead somewhere, and its reference is current."""

import json
import re
from pathlib import Path
from urllib.parse import unquote, urlsplit

import jax
import matplotlib.pyplot as plt
import pytest

from docs import generate_api

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))
FENCE = re.compile(r"^( *)```(\w*)\n(.*?)^\1```$", re.MULTILINE | re.DOTALL)


def read(page):
    return page.read_text(encoding="utf-8")


def examples(page):
    """Each Python block, after blank lines that make a traceback's line numbers the page's."""
    text = read(page)
    return [
        "\n" * text.count("\n", 0, fence.start(3)) + re.sub(f"(?m)^{fence[1]}", "", fence[3])
        for fence in FENCE.finditer(text)
        if fence[2] == "python"
    ]


def anchors(page):
    """The headings, as GitHub spells them in a link."""
    headings = re.findall(r"^#+ (.*)", FENCE.sub("", read(page)), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.fixture
def fresh_session(tmp_path, monkeypatch):
    """An empty directory and JAX's default settings, as a reader has. A page may turn x64 on."""
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    was_on = jax.config.jax_enable_x64
    jax.config.update("jax_enable_x64", False)
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield
    jax.config.update("jax_enable_x64", was_on)
    plt.close("all")


@pytest.mark.slow
@pytest.mark.parametrize("page", [*filter(examples, PAGES)], ids=lambda page: page.name)
@pytest.mark.usefixtures("fresh_session")
def test_the_examples_run(page):
    namespace = {"__name__": "__main__"}
    for example in examples(page):
        exec(compile(example, str(page), "exec"), namespace)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_relative_links_lead_somewhere(page):
    prose = re.sub(r"`[^`]*`", "", FENCE.sub("", read(page)))
    broken = []
    for link in map(urlsplit, re.findall(r"\]\(([^)\s]+)", prose)):
        if not link.scheme:
            target = (page.parent / unquote(link.path)).resolve() if link.path else page
            is_there = target.exists() and target.is_relative_to(ROOT.resolve())
            if not is_there or (link.fragment and unquote(link.fragment) not in anchors(target)):
                broken.append(link.geturl())
    assert not broken


@pytest.mark.parametrize("notebook", NOTEBOOKS, ids=lambda notebook: notebook.name)
def test_notebooks_are_stored_with_small_outputs_and_no_paths(notebook):
    cells = [cell for cell in json.loads(read(notebook))["cells"] if cell["cell_type"] == "code"]
    assert [cell["execution_count"] for cell in cells] == list(range(1, len(cells) + 1))
    outputs = [output for cell in cells for output in cell["outputs"]]
    texts = [output.get("text") or output["data"]["text/plain"] for output in outputs]
    assert texts and not re.search(r"(?<!\w)/\w+/|site-packages", str(texts))
    assert notebook.stat().st_size < 250_000


def test_the_api_reference_is_current():
    is_current = read(generate_api.PAGE) == generate_api.render()
    assert is_current, "A docstring has changed: run `python docs/generate_api.py`."

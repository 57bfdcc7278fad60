"""The README, the manual and the docstrings say what the package does."""

import ast
import inspect
import re
from pathlib import Path

import matplotlib.pyplot as plt
import networkx as nx
import numpy as np
import pytest
import tensorly as tl
from docutils import nodes
from docutils.core import publish_doctree
from numpydoc.docscrape import NumpyDocString

import tensorly_mdtd as mdtd
import tensorly_mdtd.sklearn
from tensorly_mdtd.dictionaries import cooccurrence_graph, fourier, graph_fourier

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.rst", *sorted((ROOT / "doc").glob("*.rst"))]
PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (
        mdtd,
        mdtd.dictionaries,
        mdtd.plot,
        mdtd.datasets,
        mdtd.sklearn,
        mdtd.losses,
        mdtd.constraints,
    )
    for name in module.__all__
    if not inspect.ismodule(getattr(module, name))
}
FUNCTIONS = [name for name, item in PUBLIC.items() if inspect.isfunction(item)]


@pytest.fixture(autouse=True)
def numpy_backend():
    with tl.backend_context("numpy"):
        yield
    plt.close("all")


def parsed(page):
    """Parse a page, passing over the roles and directives that only Sphinx knows."""
    quiet = {"report_level": 5, "halt_level": 5}
    return publish_doctree(page.read_text("utf-8"), settings_overrides=quiet)


def snippets(page):
    blocks = parsed(page).findall(nodes.literal_block)
    return [block.astext() for block in blocks if "python" in block["classes"]]


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if re.search(":: python|>>>", page.read_text("utf-8"))],
    ids=lambda page: page.name,
)
def test_snippets_run(page, tmp_path, monkeypatch):
    text, found = page.read_text("utf-8"), snippets(page)
    assert len(found) == text.count(":: python") and ">>>" not in text, (
        "Write each snippet as a python code-block with no options, so that it is run."
    )
    monkeypatch.chdir(tmp_path)
    namespace = {}
    for number, source in enumerate(found, start=1):
        exec(compile(source, f"{page.name}, snippet {number}", "exec"), namespace)


def test_readme_links_to_every_page_and_to_nothing_missing():
    tree = parsed(ROOT / "README.rst")
    targets = {node["refuri"] for node in tree.findall(nodes.reference)}
    targets |= {node["uri"] for node in tree.findall(nodes.image)}
    local = {ROOT / target for target in targets if "://" not in target}
    assert [path for path in local if not path.exists()] == []
    assert set(PAGES) - local <= {ROOT / "README.rst", ROOT / "doc" / "index.rst"}


def test_api_page_lists_exactly_the_public_names():
    listed, module = set(), None
    for line in (ROOT / "doc" / "api.rst").read_text("utf-8").splitlines():
        if "module::" in line:
            module = line.split()[-1]
        elif re.fullmatch(r" +\w+", line):
            listed.add(f"{module}.{line.strip()}")
    assert listed == set(PUBLIC)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_docstring_lists_the_parameters(name):
    function = PUBLIC[name]
    entries = NumpyDocString(inspect.getdoc(function))["Parameters"]
    listed = [part.strip(" *") for entry in entries for part in entry.name.split(",")]
    assert sorted(listed) == sorted(inspect.signature(function).parameters)


@pytest.mark.parametrize("name", PUBLIC)
def test_docstring_has_an_example(name):
    examples = NumpyDocString(inspect.getdoc(PUBLIC[name]))["Examples"]
    assert any(line.startswith(">>> ") for line in examples)


def test_gallery_goes_from_table_to_plot_in_twelve_lines():
    script = (ROOT / "examples" / "plot_02_flights.py").read_text("utf-8")
    _, *statements = ast.parse(script.partition("# %%")[0]).body
    assert "plot.components" in ast.unparse(statements[-1])
    assert sum(s.end_lineno - s.lineno + 1 for s in statements) <= 12


@pytest.fixture(scope="module")
def flights():
    return mdtd.datasets.load_flights()[["dest", "hour", "time_hour"]]


def count(table):
    return mdtd.tensor_from_table(
        table,
        {"dest": "dest", "hour": "hour", "day": "time_hour"},
        freq={"hour": 1, "day": "D"},
        timezone="America/New_York",
        sparse=True,
    )


def link(counts):
    weights = cooccurrence_graph(counts, "dest", n_neighbors=4)
    graph = nx.from_numpy_array(weights.data.todense())
    return nx.relabel_nodes(graph, dict(enumerate(counts.dest.values)))


def fit(counts, graph):
    atoms = {"dest": graph_fourier(graph), "day": fourier(365)}
    with tl.backend_context("numpy"):
        return mdtd.dictionary_parafac(counts, 4, atoms, tol=1e-6, random_state=0)


@pytest.fixture(scope="module")
def model(flights):
    counts = count(flights)
    return fit(counts, link(counts))


def assert_same_tensor(one, other):
    np.testing.assert_allclose(one.to_tensor(), other.to_tensor(), rtol=0, atol=1e-9)


def test_order_of_the_rows_does_not_matter(flights, model):
    counts = count(flights.sample(frac=1, random_state=0))
    assert_same_tensor(fit(counts, link(counts)), model)


def test_order_of_the_nodes_does_not_matter(flights, model):
    counts = count(flights)
    graph, shuffled = link(counts), nx.Graph()
    shuffled.add_nodes_from(np.random.default_rng(0).permutation(list(graph)).tolist())
    shuffled.add_edges_from(graph.edges(data=True))
    assert list(shuffled) != list(graph)
    assert_same_tensor(fit(counts, shuffled), model)


def test_weekly_rhythm_shows_in_the_summary(model):
    summary = model.summary()
    period, share = summary[0].periods["day"][0]
    assert period == 7
    assert share > 0.5
    assert "period 7 (" in str(summary)

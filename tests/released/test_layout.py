"""The layout stays one that a newcomer can read: small folders, no circles, one class to a name."""

import ast
from collections import Counter, defaultdict
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
MOST_MODULES = 18
FILES = {
    ".".join(path.relative_to(home).with_suffix("").parts).removesuffix(".__init__"): path
    for home, package in ((ROOT, "rfm_stream"), (ROOT / "connectors", "rfm_connectors"))
    for path in sorted((home / package).rglob("*.py"))
}
TREES = {name: ast.parse(path.read_bytes()) for name, path in FILES.items()}


def imports_of(name, tree, modules):
    """Wherever they stand: at the top, in a function, behind TYPE_CHECKING, or in a string."""
    package = name if any(each.startswith(f"{name}.") for each in modules) else _parent(name)
    nodes = list(ast.walk(tree))
    by_string = any(getattr(node, "name", "") in ("import_module", "importlib") for node in nodes)
    for node in nodes:
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = package.rsplit(".", node.level - 1)[0] if node.level else None
            home = ".".join(filter(None, [base, node.module]))
            for alias in node.names:
                yield f"{home}.{alias.name}" if f"{home}.{alias.name}" in modules else home
        elif isinstance(node, ast.Constant) and isinstance(node.value, str):
            text = node.value.partition(":")[0]
            if "." in text:
                yield text if text in modules else _parent(text)
            if by_string:
                yield from (f"{home}.{text.lstrip('.')}" for home in (package, "rfm_stream"))


def _parent(name):
    return name.rpartition(".")[0]


def circle_in(trees):
    graph = {
        name: (set(imports_of(name, tree, trees)) & trees.keys()) - {name}
        for name, tree in trees.items()
    }
    try:
        TopologicalSorter(graph).prepare()
    except CycleError as error:
        return " imports ".join(reversed(error.args[1]))
    return None


def test_no_folder_is_crowded():
    sizes = Counter(path.parent for path in FILES.values() if not path.name.startswith("__"))
    assert {folder: size for folder, size in sizes.items() if size > MOST_MODULES} == {}


def test_imports_form_no_circle():
    assert not (circle := circle_in(TREES)), circle


@pytest.mark.parametrize(
    "hidden",
    [
        "if TYPE_CHECKING:\n    from p.a import A",
        "def f():\n    from . import a",
        "TABLE = {'a': 'p.a:A'}",
        "from importlib import import_module\nTABLE = ['a']",
    ],
)
def test_a_hidden_circle_is_found(hidden):
    sources = {"p": "", "p.a": "import p.b", "p.b": hidden}
    assert circle_in({name: ast.parse(text) for name, text in sources.items()})


def test_no_two_public_classes_share_a_name():
    homes = defaultdict(list)
    for name, tree in TREES.items():
        for node in tree.body:
            if isinstance(node, ast.ClassDef) and not node.name.startswith("_"):
                homes[node.name].append(name)
    shared = [f"{name}: {', '.join(found)}" for name, found in homes.items() if len(found) > 1]
    assert not shared, "\n".join(shared)

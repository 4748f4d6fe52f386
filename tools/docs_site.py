"""MkDocs hooks. The pages are written to be read in the repository, and these make a site of them.

The README becomes the front page, and a file that a page links to outside docs/ is copied in.
"""

import logging
import os
import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

log = logging.getLogger("mkdocs.hooks")  # a warning fails the build

ROOT = Path(__file__).resolve().parent.parent
DOCS = ROOT / "docs"
README = ROOT / "README.md"
_LINK = re.compile(r"(?<=\]\()(?!\w+:)[^)#\s]+")
_REMOTE = re.compile(r"<(?:script|img|link|iframe)\b[^>]*\b(?:src|href)=\"((?:https?:)?//[^\"]*)")


def _place(path: Path) -> str:
    """Where a file of the repository is in the site. Browsers show .txt, and download the rest."""
    if path == README:
        return "index.md"
    if path.is_relative_to(DOCS):
        return path.relative_to(DOCS).as_posix()
    return f"repository/{path.relative_to(ROOT).as_posix()}.txt"


def on_files(files: Files, config: MkDocsConfig) -> None:
    """Add the README to the site, and every file outside docs/ that a page links to."""
    linked = set()
    for page in (README, *DOCS.rglob("*.md")):
        for link in _LINK.findall(page.read_text(encoding="utf-8")):
            linked.add((page.parent / link).resolve())

    for path in sorted({README, *linked}):
        if path.is_file() and path.is_relative_to(ROOT) and not path.is_relative_to(DOCS):
            files.append(File.generated(config, _place(path), abs_src_path=str(path)))


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    """Point each link to where its target is in the site."""
    folder = Path(page.file.src_uri).parent
    source = Path(page.file.abs_src_path)

    def moved(link: re.Match[str]) -> str:
        target = (source.parent / link[0]).resolve()
        if not target.is_file() or not target.is_relative_to(ROOT):
            return link[0]
        return Path(os.path.relpath(_place(target), folder)).as_posix()

    return _LINK.sub(moved, markdown)


def on_post_page(output: str, page: Page, **_: object) -> None:
    """Fail the build if a page would load anything from the network."""
    for address in _REMOTE.findall(output):
        log.warning("%s would load %s", page.file.src_uri, address)

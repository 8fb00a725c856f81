"""MkDocs hooks that let the same Markdown serve a repository browser and the site."""

import html
import posixpath
import re
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

_LINK = re.compile(r"\]\(([^)#:\s]+)[^)]*\)")
_FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """Lays the site out like the repository: the pages, and every file that they link to.

    A link that leaves docs/ then needs no rewriting, and MkDocs checks it like any other.
    """
    root = Path(config.config_file_path).parent
    site = Files([file for file in files if file.src_dir != config.docs_dir])
    pending = ["README.md", *(f"docs/{page.name}" for page in root.glob("docs/*.md"))]
    while pending:
        path = pending.pop()
        if path in site.src_uris or path.startswith("..") or not (root / path).is_file():
            continue
        file = File(path, str(root), config.site_dir, config.use_directory_urls)
        site.append(file)
        if file.is_documentation_page():
            for target in _LINK.findall(file.content_string):
                pending.append(posixpath.normpath(posixpath.join(path, "..", target)))
    return site


def on_page_content(content: str, **_: object) -> str:
    """Turns TeX into MathML, which a browser draws without a script."""

    def mathml(formula: re.Match[str]) -> str:
        display = "block" if formula[1] == "div" else "inline"
        # The converter prints a backslash that ends a line, and stacks a second prime on the first.
        tex = html.unescape(formula[2]).replace("\n", " ").replace("''", r"^{\prime\prime}")
        return convert(tex, display=display)

    return _FORMULA.sub(mathml, content)

"""What a notebook needs as a static page: words for its pictures, and a note for each slider."""

import ast
import re

import nbformat
from nbformat import NotebookNode

SLIDER_NOTE = """\
```{note}
This cell draws a plot with a slider, which needs a running notebook. To move it, open the lesson in
JupyterLab and choose **Run ▸ Run All Cells**.
```"""


def as_page(text: str) -> str:
    """The notebook's file, with the additions. The file itself is left alone."""
    notebook = nbformat.reads(text, as_version=4)
    cells, section = [], ""
    for cell in notebook.cells:
        cells.append(cell)
        if cell.cell_type == "markdown":
            prose = re.sub(r"```.*?```", "", cell.source, flags=re.DOTALL)
            section = [section, *re.findall(r"^#+ (.+)", prose, re.MULTILINE)][-1]
            _embed_attachments(cell)
        elif "@interact" in cell.source:
            cells.append(nbformat.v4.new_markdown_cell(SLIDER_NOTE))
        shown = [output.get("data", {}) for output in cell.get("outputs", [])]
        if any("image/png" in data for data in shown):
            cell.metadata.setdefault("mystnb", {"image": {"alt": _describe(cell.source, section)}})
        if any(">evidence</th>" in data.get("text/html", "") for data in shown):
            cell.metadata.setdefault("tags", []).append("claims")  # for tables.css
    notebook.cells = cells
    return nbformat.writes(notebook)


def _embed_attachments(cell: NotebookNode) -> None:
    """MyST-NB does not read the pictures that are attached to a Markdown cell."""
    for name, data in cell.pop("attachments", {}).items():
        address = f"data:image/png;base64,{data['image/png'].strip()}"
        cell.source = cell.source.replace(f"(attachment:{name})", f"({address})")


def _describe(code: str, section: str) -> str:
    """A figure's alternative text: its section, and the words that its code puts on it."""
    kinds = {
        "title": "Titles",
        "ylabel": "Vertical axis",
        "xlabel": "Horizontal axis",
        "label": "Legend",
    }
    found: dict[str, list[str]] = {kind: [] for kind in kinds}
    for call in ast.walk(ast.parse(code)):
        if isinstance(call, ast.Call):
            given = {keyword.arg: keyword.value for keyword in call.keywords}
            if isinstance(call.func, ast.Attribute) and call.args:
                given[call.func.attr.removeprefix("set_")] = call.args[0]
            for kind, words in found.items():
                if isinstance(value := given.get(kind), ast.Constant) and value.value:
                    words.append(str(value.value))
    sentences = [f"Figure in the section “{section}”."]
    sentences += [f"{kinds[k]}: {'; '.join(dict.fromkeys(v))}." for k, v in found.items() if v]
    return re.sub(r"[$\\{}`]", "", " ".join(sentences))

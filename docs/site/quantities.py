"""A Sphinx extension that keeps a number on one line with its exponent and its unit, as in 1.5e-3 or 15 ms."""

import re

from docutils import nodes
from sphinx.application import Sphinx

QUANTITY = re.compile(r"(\d[\d.,]*(?:e-\d+|\s(?:%|(?:[mµ]?s|[kMG]B|GiB|µm|mM)\b)))")
VERBATIM = (nodes.literal, nodes.FixedTextElement, nodes.math)  # code and formulas, which are set by other rules


def setup(app: Sphinx) -> dict[str, bool]:
    app.connect("doctree-resolved", _mark_quantities)
    return {"parallel_read_safe": True}


def _mark_quantities(app: Sphinx, page: nodes.document, name: str) -> None:
    """Give each quantity in a page's prose and tables the class that manual.css does not break."""
    for text in list(page.findall(nodes.Text)):
        if isinstance(text.parent, VERBATIM):
            continue
        pieces: list[nodes.Node] = []
        for piece in QUANTITY.split(text.astext()):
            if QUANTITY.fullmatch(piece):
                pieces.append(nodes.inline(text=piece, classes=["quantity"]))
            else:
                pieces.append(nodes.Text(piece))
        text.parent.replace(text, pieces)

"""A Sphinx extension that sets formulas as SVG when the site is built, so that its pages fetch nothing."""

from html import escape

import ziamath
from docutils import nodes
from sphinx.application import Sphinx
from sphinx.writers.html5 import HTML5Translator

SIZE = 17  # pixels, which matches the theme's text


def setup(app: Sphinx) -> dict[str, bool]:
    ziamath.config.math.color = "currentColor"  # so that it follows the dark theme
    ziamath.config.svg2 = False  # whose shared glyphs would repeat their ids in a page
    app.add_html_math_renderer("ziamath", (_in_line, None), (_displayed, None))
    return {"parallel_read_safe": True}


def _in_line(writer: HTML5Translator, node: nodes.math) -> None:
    formula = ziamath.Latex(node.astext(), size=SIZE, inline=True)
    style = f"vertical-align: {formula.getyofst():.1f}px"
    label = escape(node.astext())
    writer.body.append(f'<span class="formula" role="img" aria-label="{label}" style="{style}">{formula.svg()}</span>')
    raise nodes.SkipNode


def _displayed(writer: HTML5Translator, node: nodes.math_block) -> None:
    formula = ziamath.Latex(node.astext(), size=SIZE)
    label = escape(node.astext())
    writer.body.append(f'<div class="formula" role="img" aria-label="{label}">{formula.svg()}</div>')
    raise nodes.SkipNode

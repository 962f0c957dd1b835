"""A Sphinx extension that writes formulae as MathML, which browsers draw with no script."""

from typing import Any

from docutils import nodes
from latex2mathml.converter import convert


def _write(translator: Any, node: nodes.Element) -> None:
    if isinstance(node, nodes.math_block):
        translator.body.append(
            f'<div class="formula">{convert(node.astext(), display="block")}</div>'
        )
    else:
        translator.body.append(convert(node.astext()))
    raise nodes.SkipNode


def setup(app: Any) -> dict[str, bool]:
    app.add_html_math_renderer("mathml", (_write, None), (_write, None))
    return {"parallel_read_safe": True}

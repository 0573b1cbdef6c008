"""A MkDocs hook that turns the manual's TeX into MathML, which browsers typeset with no script."""

import html
import re

from latex2mathml.converter import convert

# As pymdownx.arithmatex leaves a formula: \(…\) within a line, or \[…\] by itself.
FORMULA = re.compile(r'(?<= class="arithmatex">)\\([(\[])(.*?)\\[)\]](?=</)', re.DOTALL)


def on_page_content(content: str, **_: object) -> str:
    return FORMULA.sub(typeset, content)


def typeset(formula: re.Match[str]) -> str:
    bracket, tex = formula.groups()
    return convert(html.unescape(tex), display="block" if bracket == "[" else "inline")

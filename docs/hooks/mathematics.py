"""Typesets the manual's LaTeX as MathML when it is built, so that a page needs no network."""

import html
import re

from latex2mathml.converter import convert

FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def on_page_content(content, **_):
    def typeset(match):
        tag, latex = match.groups()
        # The converter sets \sim as a bare tilde, and runs \log into its argument.
        latex = re.sub(r"\\sim\b", r"\\thicksim", html.unescape(latex))
        latex = re.sub(r"\\log (?=[\w\\])", r"\\log\\, ", latex)
        mathml = convert(latex, display="block" if tag == "div" else "inline")
        return f'<{tag} class="formula">{mathml}</{tag}>'

    return FORMULA.sub(typeset, content)

"""A Markdown extension that turns LaTeX into MathML as the site is built, so that no page loads a script to draw it."""

import html
import re

from latex2mathml.converter import convert
from markdown.extensions import Extension
from markdown.postprocessors import Postprocessor

FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def rendered(match):
    return convert(html.unescape(match[2]), display="block" if match[1] == "div" else "inline")


class ToMathML(Postprocessor):
    def run(self, text):
        return FORMULA.sub(rendered, text)


class Mathematics(Extension):
    def extendMarkdown(self, md):
        md.postprocessors.register(ToMathML(md), "mathml", priority=0)  # last, when all HTML is in place

"""Data for reports, and a reader of them that shares no code with the writer."""

import base64
from collections import defaultdict
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import pandas as pd

import jaxhmm

RESPONSES = ["<script>a()</script>$x$", '気分 "><img src=x>']
UNITS = ["<b>Müller</b> & Co", r"$\oops{$", "شركة", "</svg>\x01"]
MOODS = ["<i>low</i>", "$5-$9", "хорошо"]
NOTE = "</ul><iframe src=x> was read as text"


def regimes(rows, seed=0):
    """States that stay with probability 0.9, and normal values of means 0 and 4."""
    rng = np.random.default_rng(seed)
    states = np.cumsum(rng.random(rows) < 0.1) % 2
    return states, 4 * states + rng.normal(size=rows)


def marked_up_panel():
    states, y = regimes(240)
    moods = np.array(MOODS)[states + np.random.default_rng(1).integers(0, 2, 240)]
    y[[3, 100]] = np.nan
    days = pd.date_range("2024-01-01", periods=60)
    index = pd.MultiIndex.from_product([UNITS, days], names=["<u>firm</u>", "</title>day"])
    frame = pd.DataFrame(dict(zip(RESPONSES, [y, moods], strict=True)), index)
    return jaxhmm.Data.from_frame(frame, RESPONSES, *index.names)


class Page(HTMLParser):
    """By section: `text`, the `rows` of its tables, and the words in its `pictures`."""

    def __init__(self, html):
        super().__init__()
        self.tags, self.section, self.cells = [], "", None
        self.text, self.rows, self.pictures = defaultdict(str), defaultdict(list), defaultdict(list)
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, found := dict(attributes)))
        if tag == "section":
            self.section = found["id"]
        elif tag == "tr":
            self.rows[self.section].append(cells := [])
            self.cells = cells
        elif tag in ("td", "th"):
            self.cells.append("")
        elif tag == "img":
            svg = ElementTree.fromstring(base64.b64decode(found["src"].partition(",")[2]))
            self.pictures[self.section].append([t.text for t in svg.findall(".//{*}text")])

    def handle_endtag(self, tag):
        self.cells = None if tag == "tr" else self.cells
        self.text[self.section] += " "

    def handle_data(self, data):
        self.text[self.section] += data
        if self.cells:
            self.cells[-1] += data

    def row(self, section, label):
        """The other cells of the last row with this label."""
        return [row[1:] for row in self.rows[section] if row[0] == label][-1]


def figure(text):
    return float(text.replace(",", "").removesuffix("%")) / (100 if "%" in text else 1)

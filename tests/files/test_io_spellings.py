"""Text as people and their programs save it gives the same problem."""

import bz2
import gzip
import lzma
import re

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from test_io_cones import CONES, SDPA
from test_io_models import LP, MPS
from test_io_samples import CBF, Q, W, assert_holds, dense, line, load, siconos, text, written

pytestmark = pytest.mark.newest


def decimals(spell):
    return lambda content: re.sub(r"-?\d[\d.]*E-?\d+|-?\d+\.\d+(?![.\d])", spell, content)


def separated(separator):
    return lambda content: re.sub(r"(?<=\d)[ \t]+(?=-?\d)", separator, content)


fortran = decimals(lambda number: f"{float(number[0]):.8E}".replace("E", "D"))
decimal_commas = decimals(lambda number: str(float(number[0])).replace(".", ","))
SPELLINGS = {
    "CRLF": lambda content: content.replace("\n", "\r\n"),
    "CR": lambda content: content.replace("\n", "\r"),
    "no last line end": str.rstrip,
    "blank lines": lambda content: content.replace("\n", " \n\n"),
    "BOM": lambda content: content.encode("utf-8-sig"),
    "UTF-16": lambda content: content.encode("utf-16"),
    "UTF-16 without a mark": lambda content: content.encode("utf-16-le"),
    "UTF-32": lambda content: content.encode("utf-32"),
    "no-break spaces": separated("\xa0 "),
    "Markdown": lambda content: f"```text\n{content}```\n",
    "title": lambda content: "Run 3 of 12, saved 2024-05-01\n" + content,
    "Latin-1 title": lambda content: ("Problème n° 1\n" + content).encode("latin-1"),
    "commas": separated(","),
    "commas and spaces": separated(", "),
    "semicolons": separated(";"),
    "tabs": separated("\t"),
    "Fortran": fortran,
    "Fortran, long exponent": decimals(lambda number: f"{float(number[0]) * 1000:.3f}-003"),
    "decimal commas": decimal_commas,
    "semicolons and decimal commas": lambda content: decimal_commas(separated(";")(content)),
    "typeset minus": decimals(lambda number: number[0].replace("-", "−")),
    "gzip": lambda content: gzip.compress(content.encode()),
    "bzip2": lambda content: bz2.compress(content.encode()),
    "xz": lambda content: lzma.compress(content.encode()),
}
TWO_FILES = {"q": line(Q), "soc": [4]}
SAMPLES = {
    "dense": (siconos("contact"), {}),
    "block": (siconos("soclcp", "block"), {}),
    "triplets": (siconos("lcp", "triplets"), {}),
    "columns": (siconos("global-contact", "columns"), {}),
    "cbf": (CBF, {}),
    "cbf with every cone": (CONES, {}),
    "sdpa": (SDPA, {}),
    "mps": (MPS, {}),
    "lp": (LP, {}),
    "matrix market": (written(scipy.io.mmwrite, sp.coo_array(W)).decode(), TWO_FILES),
    "table": (text(*map(line, W)), TWO_FILES),
}
# These formats give a comma, or a letter after a number, a meaning of its own.
AMBIGUOUS = {"sdpa": "decimal commas", "mps": "decimal commas", "lp": "decimal commas|Fortran"}


@pytest.mark.parametrize("spelling", SPELLINGS)
@pytest.mark.parametrize("sample", SAMPLES)
def test_same_problem(sample, spelling):
    content, options = SAMPLES[sample]
    if sample in AMBIGUOUS and re.search(AMBIGUOUS[sample], spelling):
        with pytest.raises(ValueError, match=r"problem: line \d"):
            load(SPELLINGS[spelling](content), **options)
        return
    expected = {name: dense(value) for name, value in vars(load(content, **options)).items()}
    assert_holds(load(SPELLINGS[spelling](content), **options), **expected)


@pytest.mark.parametrize(
    "content",
    [
        ",0,1\n0,1.5,-2\n1,3,4\n",  # pandas
        '"","V1","V2"\n"a",1.5,-2\n"b",3,4\n',  # R
        "sep=;\nx1;x2\n1,5;-2\n;\n3;4\n",
        ",,,\n,1.5,-2,\n,3,4,\n",
        '"1,5","-2"\n"3","4"\n',
        "\tx\ty\na\t1.5\t-2\nb\t3\t4\n",
        "\f\n1.5 -2\n3 4\n",
        "1.5 -2;\n3 4;\n",
        "1.5 -2,\n3 4,\n",
        "a,b\n-,-\n1.5,-2\n3,4\n",  # a row of units
        "% MATLAB\n   1.5e+00\t-2  # first\n   3\t 4\n",
    ],
)
def test_tables(content):
    assert_holds(load(content, "q\n1\n2\n", nonneg=2), M=[[1.5, -2], [3, 4]], q=[1, 2])


def test_one_decimal_comma_among_points():
    assert_holds(load(siconos("contact").replace("0.3", "0,3")), friction=[0.3, 0.7])


def test_decimal_commas_with_one_number_a_line():
    content = decimal_commas("\n".join(siconos("contact").split()))
    assert_holds(load(content), W=W, q=Q, friction=np.array([0.3, 0.7]))

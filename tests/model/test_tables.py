"""Reading tables of parameters from CSV files."""

import numpy as np
import pytest

from osmoscale import InputError
from osmoscale.model.parameters import ParameterSpace
from osmoscale.model.tables import read_table
from osmoscale.training.campaign import Campaign
from osmoscale.training.config import read_config

SPACE = ParameterSpace({"alpha": [0.1, 2.0], "beta": [0.0, 0.1], "gamma": 0.1})
CLEAN = "alpha,beta\n0.5,0.001\n1.25,0.1\n"
VALUES = [[0.5, 0.001], [1.25, 0.1]]
SAVED = {
    "clean": CLEAN.encode(),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "windows line ends": CLEAN.replace("\n", "\r\n").encode(),
    "old mac line ends": CLEAN.replace("\n", "\r").encode(),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ",").encode(),
    "quoted decimal commas": b'"alpha","beta"\n"0,5","0,001"\n"1,25","0,1"\n',
    "tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "column order and case": b"BETA,Alpha\n1E-3,.5\n0.1,1.25\n",
    "spaces": " alpha , beta \n 0.5 ,\xa00.001\n1.25 , 0.1 \n".encode(),
    "numpy savetxt": b"# alpha beta\n5e-1 1e-3\n1.25   0.1\n",
    "empty rows and columns": b"\n,alpha,beta,\n\n,0.5,0.001,\n,,,\n,1.25,0.1,\n\n",
    "title": ("Größen for alpha, beta and so on\n\n" + CLEAN).encode("cp1252"),
    "excel's separator hint": b"sep=;\n" + CLEAN.replace(",", ";").encode(),
    "repeated header": b"alpha,beta\n0.5,0.001\nalpha,beta\n1.25,0.1\n",
    "index, notes and a fixed column": b",alpha,beta,gamma,note\n0,0.5,0.001,0.1,first\n1,1.25,0.1,0.1,\n",
}


def read(tmp_path, content, space=SPACE):
    """Save the bytes as a file, and return the rows that are read from it."""
    (tmp_path / "t.csv").write_bytes(content)
    return read_table(tmp_path / "t.csv", space, inside=True).tolist()


@pytest.mark.parametrize("form", SAVED)
def test_tables_as_people_save_them(form, tmp_path):
    assert read(tmp_path, SAVED[form]) == VALUES


def test_one_column_with_decimal_commas(tmp_path):
    assert read(tmp_path, b"alpha\n0,5\n1,125\n", ParameterSpace({"alpha": [0, 2]})) == [[0.5], [1.125]]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("alpha,beta\n0,5,0,01\n", "row 2, column 3.*decimal commas"),
        ("alpha\tbeta\n1,250\t0\n", "row 2, column alpha.*thousands"),
        ("alpha;beta\n1.250;0,01\n", "row 2, column alpha.*thousands"),
        ("alpha,beta\n0.5,0.01\n\n0.6,\n", "row 4, column beta"),
        ("alpha,beta\n0.5,nan\n", "row 2, column beta"),
        ("alpha,beta\n0.5,5%\n", "row 2, column beta"),
        ("alpha,beta\n0.5,0.01\n#N/A,0.01\n", "row 3, column alpha"),
        ("alpha,beta\n1_0,0.01\n", "row 2, column alpha"),
        ("alpha,beta\n3,0.01\n", "row 2, column alpha.*outside"),
        ("alpha,beta,gamma\n1,0.01,0.2\n", "row 2, column gamma.*fixed"),
        ("alpha,betta\n1,0.01\n", "row 1, column 2.*'beta'"),
        ("alpha,beta,Alpha\n1,0.01,1\n", "column 3.*twice"),
        ("alpha\n1\n", "no column for beta"),
        ("1,0.01\nalpha,beta\n1,0.02\n", "row 1.*above the header"),
        ("1,0.01\n", "no header"),
        ("alpha,beta\n", "no rows"),
        ("PK\3\4\0\0", "not a text file"),
    ],
)
def test_what_is_ambiguous_or_wrong_is_named(content, message, tmp_path):
    with pytest.raises(InputError, match=message):
        read(tmp_path, content.encode())


def test_repeated_training_rows_count_once(tmp_path):
    (tmp_path / "t.csv").write_text("alpha,beta,delta_1,delta_2\n1,0.1,0,0\n0.5,0.1,0,1\n1.0,0.10,0,0\n")
    (tmp_path / "c.toml").write_text('[training]\nfile = "t.csv"')
    table = Campaign.from_config(read_config(tmp_path / "c.toml")).table
    np.testing.assert_array_equal(table, [[1, 0.1, 0, 0], [0.5, 0.1, 0, 1]])

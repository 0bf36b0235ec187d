"""Compares casacore tables cell by cell, with their keywords and all that lies below them."""

import shutil

import numpy as np
from casacore.tables import table, taql
from numpy.testing import assert_equal

REAL = ["lofar_3c48", "lofar_3c48_bda", "lofar_3c48_dysco", "meerkat_cdfs_flagged"]
REAL += ["vla_2spw_tiny", "vla_j1008_ka", "vlba_m87", "wsrt_3c343"]
SORT_CACHE = ("SORTED_TABLE", "SORT_COLUMNS")


def assert_same_tables(found, expected):
    with table(str(found), ack=False) as ours, table(str(expected), ack=False) as theirs:
        assert (ours.colnames(), ours.nrows()) == (theirs.colnames(), theirs.nrows()), found
        assert ours.info() == theirs.info()
        for column in theirs.colnames():
            facts = [opened.getcoldesc(column) for opened in (ours, theirs)]
            for description in facts:
                del description["dataManagerType"], description["dataManagerGroup"]
            assert_equal(*facts, f"{found} {column}")
            assert_equal(cells(ours, column), cells(theirs, column), f"{found} {column}")
        keywords = {k: v for k, v in theirs.getkeywords().items() if k not in SORT_CACHE}
        assert sorted(ours.keywordnames()) == sorted(keywords)
        for name, value in keywords.items():
            if str(value).startswith("Table: "):
                assert_same_tables(f"{found}/{name}", value.removeprefix("Table: "))
            else:
                assert_equal(ours.getkeyword(name), value)


def cells(opened, column):
    rows = range(opened.nrows())
    return [opened.getcell(column, r) if opened.iscelldefined(column, r) else None for r in rows]


def make_multi_ms(original, name, n_parts):
    """Cut a set into runs of rows, join those as a multi-MS, and remove the set."""
    parts = [f"{name}.{number}.ms" for number in range(n_parts)]
    with table(original, ack=False) as whole:
        for part, rows in zip(parts, np.array_split(range(whole.nrows()), n_parts), strict=True):
            with whole.selectrows(rows) as selection:
                selection.copy(part, deep=True).close()
    taql(f"select from [{', '.join(map(repr, parts))} giving {name}]").close()
    shutil.rmtree(original)
    return name

"""Read the SAheart and spambase files, which are public but not ours to ship."""

import codecs
import csv
import gzip
import io
import statistics
import zlib
from pathlib import Path

import numpy as np
import pandas as pd

SAHEART_SOURCE = "https://hastie.su.domains/ElemStatLearn/datasets/SAheart.data"
SPAMBASE_SOURCE = "https://archive.ics.uci.edu/dataset/94/spambase"
SAHEART_COLUMNS = ["sbp", "tobacco", "ldl", "adiposity", "famhist"]
SAHEART_COLUMNS += ["typea", "obesity", "alcohol", "age", "chd"]


class DataFileError(ValueError):
    """A file is missing, or does not hold the expected table."""


def read_saheart(path: Path) -> tuple[np.ndarray, np.ndarray]:
    """Return the features and outcomes. Columns are found by name, and others are ignored."""
    try:
        cells = _read_cells(path)
        cells.columns = cells.iloc[0]
        wrong = [name for name in SAHEART_COLUMNS if list(cells.columns).count(name) != 1]
        if wrong:
            raise DataFileError(f"its header must name each of these once: {', '.join(wrong)}")
        cells = cells.iloc[1:][SAHEART_COLUMNS]
        return _to_numbers(cells.replace({"famhist": {"absent": "0", "present": "1"}}), 462)
    except DataFileError as error:
        raise DataFileError(f"{path}: {error}. SAheart is at {SAHEART_SOURCE}") from None


def read_spambase(path: Path) -> tuple[np.ndarray, np.ndarray]:
    """Return the features and outcomes. The outcome comes last, and a header is optional."""
    try:
        cells = _read_cells(path)
        if cells.shape[1] != 58:
            raise DataFileError(f"it has {cells.shape[1]} columns, not 58")
        has_header = pd.to_numeric(cells.iloc[0], errors="coerce").isna().all()
        return _to_numbers(cells.iloc[int(has_header) :], 4601)
    except DataFileError as error:
        raise DataFileError(f"{path}: {error}. Spambase is at {SPAMBASE_SOURCE}") from None


def _read_cells(path: Path) -> pd.DataFrame:
    """Return the table as trimmed, lower-case text, labelled by line and column number.

    Titles above it, notes below it, comments, and empty lines and columns are left out.
    """
    try:
        raw = Path(path).read_bytes()
        raw = gzip.decompress(raw) if raw.startswith(b"\x1f\x8b") else raw
        is_utf16 = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        rows = _split(raw.decode("utf-16" if is_utf16 else "utf-8-sig", errors="replace"))
    except (OSError, EOFError, csv.Error, zlib.error) as error:
        raise DataFileError(f"it cannot be read ({error})") from None
    if not rows:
        raise DataFileError("it is empty")
    filled = {number: sum(map(bool, row)) for number, row in rows.items()}
    usual = statistics.median(filled.values())
    full = [number for number, count in filled.items() if count > usual / 2]
    rows = {number: row for number, row in rows.items() if full[0] <= number <= full[-1]}
    width = statistics.mode(map(len, rows.values()))
    for number, row in rows.items():
        if any(row[width:]):
            raise DataFileError(f"line {number} has {len(row)} fields, but most have {width}")
    cells = pd.DataFrame(rows.values(), index=list(rows)).fillna("")
    cells.columns += 1
    return cells.loc[:, (cells != "").any()]


def _split(text: str) -> dict[int, list[str]]:
    """Split at the first separator that most lines have. A comma may also be a decimal mark."""
    for separator in ";\t|, ":
        lines = io.StringIO(text.lower(), newline=None)
        reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
        rows = {n: [cell.strip() for cell in row] for n, row in enumerate(reader, 1)}
        rows = {n: row for n, row in rows.items() if any(row) and not row[0].startswith("#")}
        if not rows or statistics.median(map(len, rows.values())) > 1:
            break
    return rows


def _to_numbers(cells: pd.DataFrame, rows: int) -> tuple[np.ndarray, np.ndarray]:
    text = cells.stack()
    # "1,234" could be a thousand, and beside a decimal point any comma is in doubt.
    if text.str.fullmatch(r"-?\d*,(\d\d?|\d{4,})").any() and not text.str.contains(r"\.\d").any():
        cells = cells.replace(",", ".", regex=True)
    numbers = cells.apply(pd.to_numeric, errors="coerce").to_numpy(float)
    bad = ~np.isfinite(numbers)
    bad[:, -1] = ~np.isin(numbers[:, -1], (0, 1))
    if bad.any():
        row, column = np.argwhere(bad)[0]
        place = f"line {cells.index[row]}, column {cells.columns[column]}"
        wanted = {"famhist": "Present or Absent", cells.columns[-1]: "0 or 1"}.get(
            cells.columns[column], "a number such as 1.5"
        )
        raise DataFileError(f"{place} holds {cells.iat[row, column]!r}, not {wanted}")
    if len(numbers) != rows:
        raise DataFileError(f"it has {len(numbers)} rows of data, not {rows}")
    return numbers[:, :-1], numbers[:, -1].astype(int)

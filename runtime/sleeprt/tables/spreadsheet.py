"""An .xlsx workbook's first sheet, as tab-separated text."""

import logging
import re
import warnings
import zipfile
from datetime import date, datetime, time, timedelta
from pathlib import Path

from sleeprt.base.errors import InputError, needing_extra

log = logging.getLogger(__name__)

ZIP_MARK = b"PK\x03\x04"


def sheet_text(path: Path, most_bytes: int) -> str:
    """`most_bytes` bounds both the unpacked workbook and the text."""
    too_large = InputError(
        f"{path} unpacks to over {most_bytes >> 20} MiB, the limit. Save its one sheet as CSV."
    )
    with needing_extra("xlsx", "Reading a spreadsheet"):
        import openpyxl
    try:
        with path.open("rb") as file, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which hold no values
            if sum(member.file_size for member in zipfile.ZipFile(file).infolist()) > most_bytes:
                raise too_large
            sheet, *others = openpyxl.load_workbook(file, read_only=True, data_only=True).worksheets
            sheet.reset_dimensions()  # some writers state them wrongly
            lines, n_bytes = [], 0
            for row in sheet.iter_rows(values_only=True):
                lines.append("\t".join(map(_cell_text, row)))
                if (n_bytes := n_bytes + len(lines[-1]) + 1) > most_bytes:
                    raise too_large
    except InputError:
        raise
    except Exception as error:  # a damaged file surfaces as any error of the parser's
        raise InputError(
            f"{path} is not a readable .xlsx spreadsheet ({error}). Save its sheet as CSV."
        ) from error
    if others:
        log.warning("%s: reading only its first sheet, %r", path, sheet.title)
    return "\n".join(lines)


def _cell_text(value: object) -> str:
    if value is None:
        return ""
    if isinstance(value, timedelta):
        minutes, seconds = divmod(round(value.total_seconds(), 3), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:06.3f}"
    if isinstance(value, date | time):
        is_only_a_date = isinstance(value, date) and not isinstance(value, datetime)
        return value.isoformat() if is_only_a_date else str(value)
    return re.sub(r'[\t\r\n"]', " ", str(value))

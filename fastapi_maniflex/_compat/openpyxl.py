"""openpyxl's one private name, which is there for speed."""

import tempfile
from typing import Any


def discard_sheet(sheet: Any) -> None:
    """Close a write-only sheet and remove its temporary file."""
    sheet.close()
    try:
        # The only public way to remove the file is to save the workbook, which compresses every row.
        cleanup = sheet._writer.cleanup
    except AttributeError:
        with tempfile.TemporaryFile() as file:
            sheet.parent.save(file)
    else:
        cleanup()

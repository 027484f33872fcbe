"""Writing xlsx: a new workbook, or more rows in one whose other parts are copied as they are."""

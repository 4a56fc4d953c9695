"""Tables as people save them: CSV in any common dialect and encoding, or xlsx. See docs/file_formats.md.

`sheets` turns a file into rows of cells, `headers` finds where the data start, and `text_table` reads each
column by the rules of `spelling`. `reading` joins these steps, with `missing_values` and `row_index`.
"""

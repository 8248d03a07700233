"""A user's own experiment: its table is read, and a surface is fitted to it.

A table is an .xlsx workbook, or text in UTF-8, UTF-16 or a Windows code page. The code page is the first in which the
columns' names are found, beginning with Western European. Commas, semicolons, tabs, bars or spaces may separate the
columns, and the letter case of names does not matter. Numbers may have decimal commas or grouped thousands. If nothing
else tells, the decimal mark is a comma where semicolons separate the columns, and otherwise a point.

These are read with a warning:
- A row with an empty cell in a column that is used, and rows of numbers above the header. They are left out. In prior
  runs, an empty output is only missing.
- A line with one separator more or fewer than the others, and an option that only one run has.
- Columns that are empty or hold one remark throughout, and the bookkeeping columns of Minitab, Design-Expert and JMP.
  They are left out unless they are named as factors. `Block` or `Blocks` becomes the block, and `run` is left out
  silently.

These are refused, with the row:
- Text or units among numbers, `n/a` among options, an option that is spelled in two ways, or a formula that was never
  calculated.
- Both decimal marks, more cells than names, or a stray quotation mark that takes in other rows.
- A row of totals or other statistics. A mean, median, minimum or maximum could be a run, so it is refused only if it
  has a label or lacks a run's number.
"""

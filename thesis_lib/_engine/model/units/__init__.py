"""A model in units in which its numbers are near one, whatever the units in which it was written.

`sizes` estimates how large each variable is, `pilot` corrects that by a small solve, and `scaling` restates
a program in those units and takes its answers back. `cone_rows` knows which changes of rows keep a cone.
"""

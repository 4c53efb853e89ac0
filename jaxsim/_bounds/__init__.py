"""Intervals, their rules, and the interpreter that bounds a program with them."""

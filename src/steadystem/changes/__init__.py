"""Specimens that change during the series: which columns do, when, and each column's history."""

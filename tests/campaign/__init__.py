"""A seeded campaign of random problems whose spectra are known by construction.

``python -m campaign FIRST LAST``, in the folder ``tests``, runs the cases with those seeds. One number, or
more than two, name single cases. A word before them picks another of the families in ``families.py``.
"""

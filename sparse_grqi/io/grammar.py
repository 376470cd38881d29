"""Prove, at several gigabytes a second, that each line is two integers and its floating-point values.

SciPy's Matrix Market parser stops at the first character that it does not expect and skips the rest
of the line: it takes "1,5", "1.5D+03" and "1.5 7" for 1, 1.5 and 1.5. It gets only lines that pass here.

Each class of characters is a bit mask of the text, and each line has one cursor bit. Adding a mask to
the cursors carries every one of them to the end of its run at once. A cursor that meets a wrong
character is dropped or stays behind, so the text is valid if the cursors finish on the line ends.
"""

import numpy as np

from ..arrays import Array


def all_lines_valid(text: bytes, values: int) -> bool:
    """Whether whole lines each hold two indices and `values` numbers. Runs of 64 may fail needlessly."""
    codes = np.frombuffer(text, np.uint8)
    ends = _mask(codes == ord("\n"))
    digit = _mask(codes - ord("0") < 10)
    blank, point, sign, letter = (_any_of(c, text, codes) for c in (b" \t\r", b".", b"+-", b"eE"))

    cursors = _step(ends)
    cursors[0] |= 1
    cursors = _through(_through(cursors, blank) & digit, digit)
    cursors = _through(_through(cursors & blank, blank) & digit, digit)
    for _ in range(values):
        cursors = _past(_through(cursors & blank, blank), sign)
        cursors = _through(_past(_through(cursors & (digit | point), digit), point), digit)
        exponents = _through(_past(_step(cursors & letter), sign) & digit, digit)
        cursors = cursors & ~letter | exponents
    return bool(((_through(cursors, blank) & ends) == ends).all())


def _mask(flags: Array) -> Array:
    bits = np.packbits(flags, bitorder="little")
    words = np.zeros(bits.size // 8 + 1, "<u8")
    words.view(np.uint8)[: bits.size] = bits
    return words


def _any_of(characters: bytes, text: bytes, codes: Array) -> Array:
    first, *others = [c for c in characters if c in text] or characters[:1]
    mask = _mask(codes == first)
    for character in others:
        mask |= _mask(codes == character)
    return mask


def _step(cursors: Array) -> Array:
    """Move every cursor one character on."""
    moved = cursors << 1
    moved[1:] |= cursors[:-1] >> 63
    return moved


def _past(cursors: Array, mask: Array) -> Array:
    """Move the cursors that stand on the class one character on."""
    on = cursors & mask
    return cursors ^ on | _step(on)


def _through(cursors: Array, mask: Array) -> Array:
    """Move the cursors that stand on the class to the end of their run."""
    total = cursors + mask
    total[1:] += total[:-1] < mask[:-1]
    total &= ~mask
    return total

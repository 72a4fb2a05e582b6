"""How many digits a file's numbers were rounded to. Rigid-body modes are told apart by it."""

import re
from collections import Counter

import numpy as np
from jaxtyping import Float

_MANTISSA = re.compile(r"(?<![\w.])(\d?)[.,](\d++)[ed][+-]\d", re.IGNORECASE)
_SAMPLE, _FEWEST, _MOST = 400, 4, 14


def digits_shown(text: str) -> int | None:
    """The significant digits of a fixed format such as `%.7e`, if the text is in one."""
    numbers = [(first + rest).lstrip("0") for first, rest in _MANTISSA.findall(text[:20_000])]
    counts = Counter(len(number) for number in numbers if number)
    if not counts:
        return None
    length, count = counts.most_common(1)[0]
    return length if count > 0.9 * counts.total() and count > 2 else None


def rounded_digits(values: Float[np.ndarray, " k"], shown: int | None, is_text: bool) -> int | None:
    """The digits that the values were cut to, or None if nothing suggests that they were."""
    sample = np.unique(np.abs(values[:: 1 + len(values) // _SAMPLE]))
    sample = sample[(sample > 0) & (sample < 1e30)]
    mantissas = [np.format_float_scientific(x).partition("e")[0].replace(".", "") for x in sample]
    longest = max(map(len, mantissas), default=0)
    # An exact sum such as 1e9 + 1 is long too, but it is mostly zeros.
    filled = sum(len(digits) >= longest - 2 and "0000" not in digits for digits in mantissas)
    cut = 2 * filled > len(sample) and longest >= 6
    single = sample.astype(np.float32)
    # Exact numbers fit float32 too, but they leave its last bits empty.
    use_last_bits = np.count_nonzero(single.view(np.int32) % 8) > len(sample) / 2 > 1
    if np.all(sample == single) and use_last_bits:
        return 7
    # A few short numbers may well be exact. Many of one length are not, however they are stored.
    found = longest if cut and (filled >= 10 or (is_text and shown is None)) else shown
    if found is not None and shown is not None:
        found = min(found, shown)
    return found if found is not None and _FEWEST <= found <= _MOST else None

"""Numbers and users' names, as a reader should see them."""

import json
import math
import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence

from wcwidth import wcswidth

from rqd_controller.files import wording
from rqd_node.learner_config import Learning

UNKNOWN = "–"
SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
# These would break a line, an XML file or a terminal, or reverse the text that follows them.
UNPRINTABLE = [
    *range(0x20),
    *range(0x7F, 0xA0),
    *range(0x2028, 0x202F),
    *range(0x2066, 0x206A),
    *range(0xD800, 0xE000),
    0xFFFE,
    0xFFFF,
]
ESCAPES = {code: ascii(chr(code))[1:-1] for code in UNPRINTABLE}
MEASURES = {
    "q_error": ("Error", "The largest distance of an entry from the target."),
    "disagreement": ("Disagreement", "The largest gap between two nodes' entries."),
    "policy_loss": ("Policy loss", "The worst node's extra expected cost."),
    "bias": ("Bias", "The largest distance of the nodes' average table from a centralised learner's."),
}
FEATURE_MEASURES = {
    "episode_cost": ("Episode cost", "The mean total cost of an episode under the worst node's policy."),
    "bellman_error": ("Bellman error", "The worst node's mean squared error in predicting one step ahead."),
    "bias": ("Bias", "The largest distance of the nodes' average weights from a centralised learner's."),
    "disagreement": ("Disagreement", "The largest gap between two nodes' weights."),
}
"""The title and the meaning of each figure of a run with features, the most telling one first."""
EVERY_MEASURE = FEATURE_MEASURES | MEASURES
FEATURE_FIGURES = tuple(
    figure + learner
    for figure in ("bellman_error", "episode_cost")
    for learner in ("", "_centralised", "_isolated")
)
"""The keys of result.json and of curves.npz that only a run with features fills."""


def number(value: float | None, digits: int = 3) -> str:
    """The value with `digits` significant digits, or its whole part if longer. None and NaN give a dash."""
    if value is None or math.isnan(value):
        return UNKNOWN
    if value < 0:
        return "−" + number(-value, digits)
    if math.isinf(value):
        return "∞"
    if value == 0:
        return "0"
    mantissa, _, power = f"{value:.{digits - 1}e}".partition("e")
    exponent = int(power)
    if -4 <= exponent < max(5, digits):
        return _without_zeros(f"{value:,.{max(0, digits - 1 - exponent)}f}")
    return f"{_without_zeros(mantissa)}×10{str(exponent).translate(SUPERSCRIPTS)}".removeprefix("1×")


def power_of_ten(value: float) -> str:
    """A tick such as "10³", for an axis on which "1,000" would stand beside "10⁶"."""
    exponent = round(math.log10(abs(value)))
    size = {0: "1", 1: "10"}.get(exponent, f"10{str(exponent).translate(SUPERSCRIPTS)}")
    return f"−{size}" if value < 0 else size


def _without_zeros(decimal: str) -> str:
    return decimal.rstrip("0").removesuffix(".") if "." in decimal else decimal


def percent(share: float | None) -> str:
    """A share in whole percent. Only 0 gives "0%", and only 1 gives "100%"."""
    if share is None or math.isnan(share):
        return UNKNOWN
    if 0 < share < 0.01:
        return "<1%"
    if 0.99 < share < 1:
        return ">99%"
    return f"{share:.0%}"


def columns(text: str) -> int:
    """How many columns of a terminal the text takes once it is made printable."""
    return wcswidth(printable(text))


def printable(text: str) -> str:
    return text.translate(ESCAPES)


def shortened(text: str, width: int) -> str:
    """Printable text of about `width` columns. The middle goes, since names often differ at the end."""
    text = printable(text)
    if len(text) <= 2 * width and columns(text) <= width:
        return text
    keep = width - 1
    while columns(_both_ends(text, keep)) > width:
        keep -= 1
    return _both_ends(text, keep)


def _both_ends(text: str, characters: int) -> str:
    tail = characters // 2
    return f"{text[: characters - tail]}…{text[len(text) - tail :]}"


def told_apart(names: Sequence[str], shorten: Callable[[str], str]) -> dict[str, str]:
    """A short form of each name, such that no two read the same.

    Names that `shorten` makes alike lose the words that they share. If that is not enough, all are numbered.
    """
    alike = defaultdict(list)
    for name in names:
        alike[shorten(name)].append(name)
    short = {}
    for group in alike.values():
        words = [re.findall(r"\w+|\W", name) for name in group]
        head = _shared_start(words)
        tail = _shared_start([own[head:][::-1] for own in words])
        before = "…" if head else ""
        after = "…" if tail else ""
        for name, own in zip(group, words, strict=True):
            short[name] = shorten(before + "".join(own[head : len(own) - tail]) + after)
    if len(set(short.values())) < len(short):
        short = {name: shorten(f"{count}. {name}") for count, name in enumerate(names, 1)}
    return {name: short[name] for name in names}


def _shared_start(names: Sequence[Sequence[str]]) -> int:
    """How many first words all the names have in common. A single name gives 0."""
    differs = [len(set(words)) > 1 for words in zip(*names, strict=False)]
    return [*differs, True].index(True) if len(names) > 1 else 0


def abridged(names: Sequence[str], most: int = 6, width: int = 24) -> str:
    """A list of at most `most` items, such as "a, b and c" or "a, b and 40 more"."""
    kept = names if len(names) <= most else names[: most - 1]
    shown = [_isolated(shortened(name, width)) for name in kept]
    if len(kept) < len(names):
        shown.append(f"{len(names) - len(kept):,} more")
    return wording.listed(shown, None)


def suspects(accusers: Mapping[str, Sequence[str]]) -> str:
    """A list such as "node 6 (by 5 neighbours)", given who suspects each node. It is empty if nobody does."""
    named = [
        f"node {name} (by {wording.counted(len(by), 'neighbour')})" for name, by in accusers.items() if by
    ]
    return abridged(named, width=60)


def _isolated(name: str) -> str:
    """Without a left-to-right mark, a right-to-left name would change places with the next."""
    backwards = any(unicodedata.bidirectional(character) in ("R", "AL") for character in name)
    return f"{name}\u200e" if backwards else name


def observation_names(learning: Learning) -> list[str]:
    """The name of each number of a continuous state. One that has only its place reads "observation[2]"."""
    return [f"observation[{name}]" if name.isdecimal() else name for name in learning.observations]


def spelt_out(value: object) -> str:
    """A setting in few words: {kind: trim, f: 1} reads "trim (f=1)"."""
    if isinstance(value, Mapping):
        label = value.get("label")
        if isinstance(label, str) and ("kind" in value or "python" in value):
            return label
        kind = value.get("kind")
        rest = ", ".join(f"{key}={_nested(inner)}" for key, inner in value.items() if key != "kind")
        if kind is None:
            return rest
        return f"{kind} ({rest})" if rest else str(kind)
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_nested, value))}]"
    return json.dumps(value) if value is None or isinstance(value, bool) else str(value)


def _nested(value: object) -> str:
    return (
        f"{{{spelt_out(value)}}}" if isinstance(value, Mapping) and "kind" not in value else spelt_out(value)
    )


def table(rows: Sequence[Sequence[str]]) -> list[str]:
    """Lines for a terminal, with the columns aligned."""
    from tabulate import tabulate

    cells = [[printable(cell) for cell in row] for row in rows]
    return tabulate(cells, tablefmt="plain", disable_numparse=True, preserve_whitespace=True).splitlines()

"""Writing a user's text so that pdflatex, with no package, shows it. Other scripts pass through."""

import re
import unicodedata

from eqrjax._errors import printable


def _math(text: str) -> str:
    return rf"\ensuremath{{{text}}}"


def _in_t1(text: str) -> str:
    """LaTeX's default encoding lacks some letters of its own second one."""
    return rf"{{\fontencoding{{T1}}\selectfont{text}}}"


def _commands(characters: str, names: str) -> dict[str, str]:
    return dict(zip(characters, (f"\\{name}" for name in names.split()), strict=True))


_GREEK = _commands(
    "αβγδεζηθικλμνξπρςστυφχψωΓΔΘΛΞΠΣΥΦΨΩ",
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho varsigma sigma tau "
    "upsilon phi chi psi omega Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega",
)
# TeX has no names for the Greek letters that look like Latin ones.
_GREEK |= {"ο": "o"} | {a: rf"\mathrm{{{b}}}" for a, b in zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧ", "ABEZHIKMNOPTX", strict=True)}
_SYMBOLS = _commands(
    "≤≥≠≈∞√∑∏∂∫∈∆∇∼≡∝⋅∙⇒↔′∩∪∅ℓ≪≫∗✓✔✗✘",
    "leq geq neq approx infty surd sum prod partial int in Delta nabla sim equiv propto cdot bullet "
    "Rightarrow leftrightarrow prime cap cup emptyset ell ll gg ast surd surd times times",
)
_OF_T1 = _commands(
    "ÐðÞþĐđŊŋ«»‹›„‚",
    "DH dh TH th DJ dj NG ng "
    "guillemotleft guillemotright guilsinglleft guilsinglright quotedblbase quotesinglbase",
)
_WRITTEN = (
    {character: "\\" + character for character in "#$%&_{}"}
    | {character: _math(command) for character, command in (_GREEK | _SYMBOLS | {"−": "-"}).items()}
    | {character: _in_t1(command) for character, command in _OF_T1.items()}
    | {
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        '"': r"\texttt{\char34}",
        "`": r"\textasciigrave{}",
        # At the start of a row, the first two would belong to the line break before it. Dashes would merge.
        "[": "{[}",
        "*": "{*}",
        "]": "{]}",
        "-": "-{}",
        "ħ": _math(r"\hbar"),
        "Ħ": r"\rlap{--}H",
        "Ŧ": r"\rlap{--}T",
        "ŧ": r"\rlap{-}t",
        "ĸ": _math(r"\kappa"),
        "ʼ": "'",
    }
)
# Each combining mark's command in text. A mark that TeX lacks stands raised after its letter.
_ACCENTS = _commands(
    "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0323\u0326\u0327\u0328\u0331\u0342",
    "` ' ^ ~ = u . \" r H v d textcommabelow c k b ~",
)
_MATH_ACCENTS = _commands(
    "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030c\u0342",
    "grave acute hat tilde bar breve dot ddot mathring check tilde",
)
_OGONEK = "\u0328"
_RAISED_MARKS = {"\u0309": ",", "\u031b": ",", "\u0313": ",", "\u0314": "c", "\u0345": _math(r"\iota")}
_LETTER = re.compile(r"(?s).[\u0300-\u036f]*")
_SCRIPTS = {"<super>": r"\textsuperscript", "<sub>": r"\textsubscript"}


def _is_known(character: str) -> bool:
    return character in _WRITTEN or ord(character) < 0x100 or character in "ŁłŒœıȷ"


def _accented(letter: str, base: str, marks: list[str]) -> str:
    is_dotless = base in "ij" and marks[0] in _MATH_ACCENTS
    text, is_single = f"\\{base}" if is_dotless else _WRITTEN.get(base, base), base not in _WRITTEN
    for mark in marks:
        # In text, TeX can put an accent only over a single character.
        if mark in _MATH_ACCENTS and not is_single:
            text = _math(rf"{_MATH_ACCENTS[mark]}{{\mbox{{{text}}}}}")
        elif mark in _ACCENTS:
            text = f"{_ACCENTS[mark]}{{{text}}}"
        is_single = False
    text = _in_t1(text) if _OGONEK in marks else text
    if raised := "".join(_RAISED_MARKS.get(mark, "") for mark in marks):
        # XeLaTeX and LuaLaTeX can do better.
        return rf"{{\ifdefined\Umathchar {letter}\else {text}\textsuperscript{{{raised}}}\fi}}"
    return text


def _letter(match: re.Match[str]) -> str:
    letter = match[0]
    if len(letter) == 1 and _is_known(letter) and letter not in "¹²³":
        return _WRITTEN.get(letter, letter)
    base, *marks = list(unicodedata.normalize("NFD", letter))
    if marks and _is_known(base) and all(mark in _ACCENTS or mark in _RAISED_MARKS for mark in marks):
        return _accented(letter, base, marks)
    plain = unicodedata.normalize("NFKC", letter).replace("⁄", "/")
    if plain == letter or not all(map(_is_known, plain)):
        return letter
    command = _SCRIPTS.get(unicodedata.decomposition(letter[0]).partition(" ")[0])
    return f"{command}{{{escaped(plain)}}}" if command else escaped(plain)


def escaped(text: str) -> str:
    written = _LETTER.sub(_letter, unicodedata.normalize("NFC", printable(text)))
    return re.sub(r"-\{\}(?!-)", "-", written)

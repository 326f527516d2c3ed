"""Text as LaTeX that shows it literally, in ASCII, with any engine and no package."""

import re
import unicodedata

_GREEK = (
    "alpha beta gamma delta varepsilon zeta eta theta iota kappa lambda mu nu xi o pi rho varsigma sigma tau upsilon "
    "varphi chi psi omega"
)
_GREEK_CAPITALS = "A B Gamma Delta E Z H Theta I K Lambda M N Xi O Pi P - Sigma T Upsilon Phi X Psi Omega"
_MATH = (
    r"≥\geq ≤\leq ⩾\geq ⩽\leq ≧\geq ≦\leq ≠\neq ≈\approx ≃\simeq ≅\cong ≡\equiv ∼\sim ∝\propto ≪\ll ≫\gg ±\pm ∓\mp "
    r"×\times ÷\div −- ·\cdot ⋅\cdot ∙\bullet ∗\ast ∞\infty √\surd ∂\partial ∇\nabla ∆\Delta ∑\sum ∏\prod ∫\int ∈\in "
    r"∉\notin ∩\cap ∪\cup ⊂\subset ⊃\supset ⊆\subseteq ⊇\supseteq ∅\emptyset ∧\wedge ∨\vee ¬\neg ⊥\perp ⊕\oplus "
    r"⊗\otimes →\rightarrow ←\leftarrow ↑\uparrow ↓\downarrow ↔\leftrightarrow ⇒\Rightarrow ⇐\Leftarrow "
    r"⇔\Leftrightarrow ′{}' ″{}'' °{}^\circ ℓ\ell ϵ\epsilon ϑ\vartheta ϕ\phi ⁄/ ∕/ ✓\surd ✔\surd ✗\times"
)
_TEXT = (
    r"\\textbackslash ~\textasciitilde ^\textasciicircum |\textbar <\textless >\textgreater –\textendash —\textemdash "
    r"‘\textquoteleft ’\textquoteright “\textquotedblleft ”\textquotedblright …\dots •\textbullet †\dag ‡\ddag §\S ¶\P "
    r"£\pounds €\texteuro ¥\textyen ¢\textcent ©\copyright ®\textregistered ™\texttrademark ‰\textperthousand "
    r"¡\textexclamdown ¿\textquestiondown ß\ss æ\ae Æ\AE œ\oe Œ\OE ø\o Ø\O ł\l Ł\L ı\i"
)
_IN_T1 = r'þ\th Þ\TH ð\dh Ð\DH đ\dj Đ\DJ ŋ\ng Ŋ\NG «\guillemotleft »\guillemotright „\quotedblbase "\textquotedbl'
_MARKS = "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0323\u0327\u0328\u0331"
_ACCENTS = dict(zip(_MARKS, "`'^~=u.\"rHvdckb", strict=True))  # the command for each combining mark


def _in_t1(code: str) -> str:
    """LaTeX's default font encoding lacks some letters that its other one has."""
    return rf"{{\fontencoding{{T1}}\selectfont{code}}}"


def _greek(first: str, names: str) -> dict[str, str]:
    letters = {chr(ord(first) + j): name for j, name in enumerate(names.split()) if name != "-"}
    return {letter: name if len(name) == 1 else rf"\ensuremath{{\{name}}}" for letter, name in letters.items()}


_SPELLINGS = {
    **{character: f"\\{character}" for character in "&%$#_{}"},
    **{character: f"{{{character}}}" for character in "[]*"},  # which would be options of the line break before them
    **dict.fromkeys("\u2010\u2011\u2012", "-"),
    **_greek("α", _GREEK),
    **_greek("Α", _GREEK_CAPITALS),
    **{entry[0]: rf"\ensuremath{{{entry[1:]}}}" for entry in _MATH.split()},
    **{entry[0]: f"{entry[1:]}{{}}" for entry in _TEXT.split()},
    **{entry[0]: _in_t1(entry[1:]) for entry in _IN_T1.split()},
}


def as_latex(text: str) -> str:
    r"""One line of text, spelled for LaTeX.

    A character for which LaTeX has no name, such as a Chinese one, is left to the font under XeTeX and LuaTeX.
    pdfTeX shows its code point.

    Examples
    --------
    >>> print(as_latex("TNF-α ≥ 5%"))
    TNF-\ensuremath{\alpha} \ensuremath{\geq} 5\%
    """
    spelled = "".join(map(_character, unicodedata.normalize("NFC", text)))
    return re.sub(r"-(?=-)|[!?](?=`)", r"\g<0>{}", spelled)  # these pairs would become one sign


def _character(character: str) -> str:
    if character in _SPELLINGS:
        return _SPELLINGS[character]
    if character.isspace():
        return " "
    if unicodedata.category(character) in ("Cc", "Cf", "Mn"):  # invisible, or an accent that LaTeX lacks
        return ""
    if character.isascii():
        return character
    base, *marks = list(unicodedata.normalize("NFD", character))
    if marks and base.isalpha() and (base.isascii() or base in _SPELLINGS):
        return _accented(base, marks)
    if (plain := unicodedata.normalize("NFKC", character)) != character:
        place = unicodedata.decomposition(character).split()[0]
        command = {"<super>": r"\textsuperscript", "<sub>": r"\textsubscript"}.get(place, "")
        return f"{command}{{{as_latex(plain)}}}"
    return rf"{{\ifdefined\Umathchar\symbol{{{ord(character)}}}\else[U+{ord(character):04X}]\fi}}"


def _accented(base: str, marks: list[str]) -> str:
    code = r"\i" if base == "i" and unicodedata.combining(marks[0]) == 230 else _character(base)  # a mark above
    for accent in (_ACCENTS[mark] for mark in marks if mark in _ACCENTS):
        code = f"\\{accent}{{{code}}}"
    return _in_t1(code) if "\\k{" in code else f"{{{code}}}"

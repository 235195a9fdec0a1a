"""The symbols that `latex:` gives. Only plain mathematics is let through, so a symbol can do nothing but be printed."""

import re
import unicodedata
from functools import lru_cache
from html import escape
from typing import NamedTuple

from estimation.errors import suggestion

LONGEST = 200  # characters


def _pairs(text: str) -> dict[str, str]:
    return dict(zip(text.split()[1::2], text.split()[::2], strict=True))


SIGNS = _pairs(
    "α alpha β beta γ gamma δ delta ε varepsilon ϵ epsilon ζ zeta η eta θ theta ϑ vartheta ι iota κ kappa λ lambda "
    "μ mu ν nu ξ xi π pi ϖ varpi ρ rho ϱ varrho σ sigma ς varsigma τ tau υ upsilon φ varphi ϕ phi χ chi ψ psi ω omega "
    "Γ Gamma Δ Delta Θ Theta Λ Lambda Ξ Xi Π Pi Σ Sigma Υ Upsilon Φ Phi Ψ Psi Ω Omega ≤ le ≥ ge ≠ ne ≤ leq ≥ geq "
    "≠ neq ≈ approx ± pm × times · cdot → to → rightarrow ← leftarrow ∞ infty ∂ partial ℓ ell ∇ nabla ∑ sum ∏ prod "
    "∫ int ∈ in ∼ sim ≡ equiv ∝ propto ∣ mid ∗ ast ⋆ star ∘ circ † dagger ′ prime ⊥ perp ⊤ top … dots … ldots "
    "⋯ cdots ⟨ langle ⟩ rangle ↑ uparrow ↓ downarrow ∅ emptyset ⊗ otimes | vert"
)
WORDS = ("log", "ln", "exp", "max", "min", "sup", "inf", "lim", "sin", "cos", "det", "arg", "Pr")
ESCAPES = {"%": "%", "#": "#", "&": "&", "$": "$", "_": "_", "{": "{", "}": "}", "|": "‖", "!": ""}
ESCAPES |= dict.fromkeys((",", ";", ":", " ", "quad"), " ")
ACCENTS = _pairs(
    "\u0302 hat \u0302 widehat \u0303 tilde \u0303 widetilde \u0304 bar \u0304 overline \u0332 underline "
    "\u0307 dot \u0308 ddot \u030c check \u0306 breve \u20d7 vec"
)
FONTS = ("mathrm", "mathit", "mathbf", "mathsf", "mathtt", "mathcal", "mathbb", "boldsymbol", "operatorname")
TEXTS = ("text", "textrm", "textit", "textbf")
COMMANDS = (*SIGNS, *WORDS, *ACCENTS, *FONTS, *TEXTS, "frac", "sqrt")
# What stands in for the commands of amsmath and amssymb, in a paper that does not load them.
STAND_INS = {"text": r"\textrm", "mathbb": r"\mathbf", "boldsymbol": r"\mathbf", "operatorname": r"\mathrm"}

_SPELT = {sign: name for name, sign in SIGNS.items()} | {"µ": "mu"}
_TOKEN = re.compile(r"\\[a-zA-Z]+|\\.?|.", re.DOTALL)
_PLAIN = re.compile(r"[a-zA-Z0-9+\-=<>/*()\[\]|.,:;!']")


class Symbol(NamedTuple):
    latex: str  # without dollars
    html: str
    text: str

    def then(self, other: "Symbol") -> "Symbol":
        gap = " " * bool(re.search(r"\\[a-zA-Z]+$", self.latex) and other.latex[:1].isalpha())
        return Symbol(self.latex + gap + other.latex, self.html + other.html, self.text + other.text)


@lru_cache(maxsize=4096)
def symbol(given: str) -> Symbol:
    """Raises ValueError, with the cure, for anything but plain mathematics. Dollars around it are dropped."""
    if re.search(r"[\x00-\x1f\x7f-\x9f]", given):
        raise ValueError("it holds a control character. In double quotes a backslash makes one, so use single quotes")
    if len(given) > LONGEST:
        raise ValueError(f"it is longer than {LONGEST} characters. Give a symbol here, and words under `label`")
    tokens = _TOKEN.findall(re.sub(r"^\$(.+)\$$", r"\1", given.strip()))[::-1]
    found = _sequence(tokens)
    if tokens:
        raise ValueError("it closes a brace that it did not open. Remove that }")
    if not found.text.strip():
        raise ValueError(r"it is empty. Give a symbol such as '\beta', or leave it out")
    return found


def with_index(latex: str, index: str) -> str:
    r"""The symbol of one entry of a block or a family: \alpha_{2}, or \rho_\eta(2) if it has a subscript already."""
    keys = (re.sub(r"[^a-zA-Z0-9.+<>=-]+", r"\\,", key) for key in index.split(","))
    inner = ",".join(rf"\mathrm{{{key}}}" if re.search("[a-zA-Z]", key) else key for key in keys)
    is_single = re.fullmatch(r"\\?[a-zA-Z]+(\{[^_{}]*\})?(\^(\w|\*|\\[a-zA-Z]+|\{[^{}]*\}))?", latex)
    return f"{latex}_{{{inner}}}" if is_single else f"{latex}({inner})"


def stem_of(latex: str, index: str) -> Symbol | None:
    """The symbol that `with_index` was given, if it made this one."""
    stems = (latex[:end] for end, character in enumerate(latex) if character in "_(")
    return next((symbol(stem) for stem in stems if stem and with_index(stem, index) == latex), None)


def _sequence(tokens: list[str]) -> Symbol:
    """Up to a closing brace. `tokens` are in reverse, and are used up."""
    found, scripts, last = Symbol("", "", ""), set[str](), ""
    while tokens and tokens[-1] != "}":
        if (token := tokens[-1]) == " ":
            tokens.pop()
            continue
        if token in ("_", "^", "'"):
            kind = "_" if token == "_" else "^"
            if kind in scripts and (kind, last) != ("^", "'"):  # primes may be followed by more, or by a power
                raise ValueError(f"it has two {kind} on one letter. Put them in one pair of braces: x{kind}{{a,b}}")
            scripts.add(kind)
        else:
            scripts.clear()
        found, last = found.then(_script(tokens) if token in ("_", "^") else _atom(tokens)), token
    return found


def _script(tokens: list[str]) -> Symbol:
    sign = tokens.pop()
    inner, tag = _argument(tokens, sign), "sub" if sign == "_" else "sup"
    text = inner.text if len(inner.text) == 1 or inner.text.isalnum() else f"({inner.text})"
    latex = inner.latex if len(inner.text) == 1 and inner.text.isalnum() and "{" not in inner.latex else _braced(inner)
    return Symbol(sign + latex, f"<{tag}>{inner.html}</{tag}>", sign + text)


def _braced(inner: Symbol) -> str:
    return inner.latex if inner.latex.startswith("{") else f"{{{inner.latex}}}"


def _argument(tokens: list[str], of: str) -> Symbol:
    while tokens and tokens[-1] == " ":
        tokens.pop()
    if not tokens or tokens[-1] in ("}", "_", "^", "'"):
        raise ValueError(f"{of} has nothing to apply to. Put that in braces after it")
    return _atom(tokens)


def _atom(tokens: list[str]) -> Symbol:
    token = tokens.pop()
    if token == "{":
        inner = _sequence(tokens)
        if not tokens:
            raise ValueError("it opens a brace that it does not close. Add the }")
        return inner._replace(latex=f"{{{inner.latex}{tokens.pop()}")
    if _PLAIN.fullmatch(token):
        shown = {"-": "−", "'": "′"}.get(token, token)
        return Symbol(token, escape(shown), shown)
    if token.startswith("\\") or token in _SPELT:
        return _command(_SPELT.get(token, token[1:]), tokens)
    cure = f"For the sign itself, write \\{token}" if token in "%#&$" else "Words belong under `label`"
    raise ValueError(f"{token!r} is not plain mathematics. {cure}")


def _command(name: str, tokens: list[str]) -> Symbol:
    latex = f"\\{name}"
    if name in SIGNS or name in WORDS or name in ESCAPES:
        shown = (SIGNS | ESCAPES).get(name, f"{name} ")
        return Symbol(latex, escape(shown), shown)
    if name not in COMMANDS:
        hint = "Write one backslash, in single quotes." if name == "\\" else suggestion(name, COMMANDS)
        hint = hint if name == "\\" or "mean" in hint else "Use letters, signs, scripts, accents, fonts and fractions."
        raise ValueError(f"{latex} is not plain mathematics. {hint.rstrip('.')}")
    if name in TEXTS:
        if not (match := re.match(r" *\{([a-zA-Z0-9 .,:;()/+-]*)\}", "".join(reversed(tokens)))):
            raise ValueError(f"{latex} takes plain words in braces. Put any mathematics outside them")
        del tokens[-match.end() :]
        return Symbol(f"{latex}{{{match[1]}}}", match[1], match[1])
    inner = _argument(tokens, latex)
    if name == "sqrt" and inner.latex == "[":
        raise ValueError(r"\sqrt takes no degree here. Write the root as a power")
    latex += _braced(inner)
    if name == "frac":
        below = _argument(tokens, r"\frac")
        over, under = (_bracketed(part) for part in (inner, below))
        return Symbol(latex + _braced(below), f"{over.html}/{under.html}", f"{over.text}/{under.text}")
    if name == "sqrt":
        return Symbol(latex, "√" + _bracketed(inner).html, "√" + _bracketed(inner).text)
    if name in ACCENTS and inner.html[:1].isalpha():
        return Symbol(latex, *(unicodedata.normalize("NFC", s[0] + ACCENTS[name] + s[1:]) for s in inner[1:]))
    return inner._replace(latex=latex)


def _bracketed(part: Symbol) -> Symbol:
    return part if part.text.isalnum() else Symbol(part.latex, f"({part.html})", f"({part.text})")

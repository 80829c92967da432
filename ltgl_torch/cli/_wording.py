"""The library's messages in the command's terms: flags in place of Python arguments."""

import re
import shlex
from typing import Any

from ._options import SECTIONS, Settings

_FLAGS = {option.key: option.flag for options in SECTIONS.values() for option in options}
_FLAGS |= {"n_jobs": "--jobs", "n_trials": "--trials", "cv": "--splits", "log_dir": "--out"}
_FLAGS |= {"random_state": "--seed", "contiguous": "--blocks", "detect_changes": "--test-changes"}
_QUOTED = r"""r?'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""
_VALUE = rf"{_QUOTED}|\[(?:{_QUOTED}|[^]'])*\]|[-+\w]+(?:\.\d+)?"
_KEY = "|".join(_FLAGS)
_MENTION = re.compile(
    # The library gives most advice in both forms. A user's text, in quotes or a path, stays.
    rf"(?<![\w/\\.-])(?:(?:{_KEY})(?:=(?:{_VALUE}))?(?:, \w+=(?:{_VALUE}))*"
    rf" \((?P<flags>--(?:{_QUOTED}|[^()'])*)\)"
    rf"|{_QUOTED}"
    rf"|(?P<key>{_KEY})(?:=(?P<value>{_VALUE})|(?![\w/\\-]|\.\w)(?P<rule> must)?))"
)
_SENTENCE_END = re.compile(r"(?<=\.) (?=[A-Z])")
_ADVICE = re.compile(r"\b(?:[Uu]se|[Ss]et|[Tt]ry|[Pp]ass)\b")


def in_flags(message: str) -> str:
    """Replace each Python argument by its flag."""

    def flag(found: re.Match[str]) -> str:
        key, value = found["key"], found["value"]
        if key is None:
            return found["flags"] or found[0]
        if value is None:  # Many keys are also plain words.
            is_key = "_" in key or (found["rule"] and key not in ("file", "table", "kind"))
            return _FLAGS[key] + (found["rule"] or "") if is_key else found[0]
        if value in ("True", "False"):
            return _FLAGS[key].replace("--", "--no-" if value == "False" else "--")
        return f"{_FLAGS[key]} " + shlex.quote(value.strip("'\""))

    return _MENTION.sub(flag, message)


def without_needless_advice(message: str, settings: Settings) -> str:
    """Drop later sentences that advise what was already given, or what only Python can do."""
    given = [
        _pattern(_FLAGS[key], value)
        for section in settings.values()
        for key, value in section.items()
        if key in _FLAGS and (value is True or isinstance(value, str))
    ]

    def is_needless(sentence: str) -> bool:
        flags = in_flags(sentence)
        is_given = flags.count(" --") + flags.count("(--") == 1 and any(
            re.search(x, flags) for x in given
        )
        return "set_params(" in sentence or bool(is_given and _ADVICE.search(sentence))

    first, *rest = _SENTENCE_END.split(message)
    return " ".join([first, *(sentence for sentence in rest if not is_needless(sentence))])


def _pattern(flag: str, value: Any) -> str:
    ending = "" if value is True else rf" (?:\S+ or )?{re.escape(value)}"
    return rf"{flag}{ending}(?![\w-])"

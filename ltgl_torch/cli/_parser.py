"""Flags, made from the table of options."""

import argparse
import os
from collections.abc import Sequence
from typing import Any, NoReturn

from .. import __version__
from . import _kinds as kinds
from ._options import AUTO_KEYS, COMPARE_KEYS, REGIME_KEYS, SECTIONS, Option, Settings, suggestion

_COMMAND_SECTIONS = {
    "auto": ("run", "data", "model"),
    "regimes": ("run", "data", "model"),
    "fit": ("run", "data", "model"),
    "search": ("run", "data", "model", "search"),
    "run": ("run",),
    "compare": ("run",),
    "report": (),
}
_SUMMARIES = {
    "auto": "find a table's network, hidden factors and changes, with nothing to tune",
    "regimes": "find the recurring networks in one long recording, with no windows to choose",
    "fit": "fit the paper's convex model, at weights that you give",
    "search": "choose the model's weights by cross-validation, then fit",
    "run": "run the fit or search that a TOML config describes",
    "compare": "compare models on generated data, as a TOML config describes",
    "report": "rebuild the report from a result folder or a saved model",
}
_EXAMPLES = """examples:
  ltgl auto genes.csv --time hour --transform log --out results
  ltgl auto prices.csv --window quarter --transform log-return --out results
  ltgl regimes sensors.csv --out results
  ltgl fit genes.csv --time hour --alpha 0.3 --psi l1 --out results
  ltgl search genes.csv --time hour --trials 50 --out tuned"""
_HEADINGS = {
    "run": "the run",
    "data": "reading the file",
    "model": "the model",
    "search": "the search",
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message[0].upper()}{message[1:]}. See '{self.prog} --help'.")


def build_parser() -> argparse.ArgumentParser:
    style: dict[str, Any] = {
        # An abbreviation that works today would break when a similar flag is added.
        "allow_abbrev": False,
        "formatter_class": argparse.RawDescriptionHelpFormatter,
    }
    description = "Infer a network that changes over time under hidden factors."
    parser = _Parser("ltgl", description=description, epilog=_EXAMPLES, **style)
    parser.add_argument("--version", action="version", version=f"ltgl-torch {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, sections in _COMMAND_SECTIONS.items():
        summary = _SUMMARIES[name]
        command = commands.add_parser(name, help=summary, description=summary, **style)
        if name == "regimes":
            command.usage = "%(prog)s FILE... --out DIR [options]"
        elif "data" in sections:
            command.usage = (
                "%(prog)s FILE... (--time COLUMN | --window SPAN | --condition COLUMN) "
                "--out DIR [options]"
            )
        for section in sections:
            group = command.add_argument_group(_HEADINGS[section])
            for option in _options(name, section):
                _add(group, option)
    for name in ("run", "compare"):
        commands.choices[name].add_argument(
            "config", metavar="CONFIG.toml", help="flags override it"
        )
    report = commands.choices["report"]
    report.add_argument("source", metavar="SOURCE", help="a result folder, or a model's .npz file")
    report.add_argument("--out", metavar="FILE", help="the page; by default beside the model")
    for option in SECTIONS["run"]:
        if option.key in ("overwrite", "title", "quiet"):
            _add(report, option)
    return parser


def _options(command: str, section: str) -> list[Option]:
    if command == "regimes":
        return [option for option in SECTIONS[section] if option.key in REGIME_KEYS[section]]
    keys = {("auto", "model"): AUTO_KEYS, ("compare", "run"): COMPARE_KEYS}.get((command, section))
    return [option for option in SECTIONS[section] if keys is None or option.key in keys]


def _add(group: Any, option: Option) -> None:
    form = option.form if isinstance(option.form, str) else "|".join(option.form)
    if option.key == "file":
        group.add_argument("file", metavar=form, nargs="*", help=option.help)
        return
    shape: dict[str, Any] = {"metavar": form}
    if option.kind is kinds.switch:
        shape = {"action": "store_true"}
    elif option.kind is kinds.either:
        shape = {"action": argparse.BooleanOptionalAction}
    elif option.kind in kinds.PLURAL:
        shape |= {"action": "extend", "nargs": "+"}
    group.add_argument(option.flag, default=None, help=option.help, **shape)


def parse(argv: Sequence[str] | None) -> tuple[argparse.Namespace, Settings]:
    """Return the arguments, and the settings among them, checked."""
    arguments, unknown = build_parser().parse_known_args(argv)
    sections = {
        name: _options(arguments.command, name) for name in _COMMAND_SECTIONS[arguments.command]
    }
    if unknown:
        word = unknown[0].partition("=")[0]
        if not word.startswith("-"):
            raise ValueError(f"Unexpected {unknown[0]!r}. Put quotes round a name with spaces.")
        hint = suggestion(word, (o.flag for options in sections.values() for o in options))
        for section, home in (("model", "fit"), ("search", "search")):
            if "data" in sections and any(word == option.flag for option in SECTIONS[section]):
                hint = f" It belongs to 'ltgl {'regimes' if 'regimes' in word else home}'."
        raise ValueError(f"'ltgl {arguments.command}' has no option {word}.{hint}")
    if "data" in sections and not arguments.file:
        arguments.file = _swallowed_files(arguments)
    if "data" in sections and len(arguments.file) > 1 and os.path.exists(" ".join(arguments.file)):
        raise ValueError(f"Unexpected {arguments.file[1]!r}. Put quotes round a name with spaces.")
    settings: Settings = {name: {} for name in sections}
    for name, options in sections.items():
        for option in options:
            if (value := getattr(arguments, option.key)) is not None:
                try:
                    settings[name][option.key] = option.check(value)
                except ValueError as error:
                    raise ValueError(f"{option.flag} {error}.") from None
    if arguments.command in ("auto", "regimes"):
        settings["model"]["estimator"] = arguments.command
    return arguments, settings


def _swallowed_files(arguments: argparse.Namespace) -> list[str]:
    """In ``--time hour FILE``, the file passes for a second column."""
    lists = [values for values in (arguments.time, arguments.transform) if len(values or ()) > 1]
    if not lists:
        raise ValueError(
            f"The following arguments are required: FILE. See 'ltgl {arguments.command} --help'."
        )
    values = max(lists, key=lambda values: os.path.exists(values[-1]))
    files = [values.pop()]
    while len(values) > 1 and os.path.isfile(values[-1]):
        files.insert(0, values.pop())
    return files

"""Puts jsonargparse's reports, which list every type that it tried, into a sentence."""

import difflib
import re

import hamgan

_HELP = "`hamgan fit --help-all` lists the options, and --method.help NAME those of a class."
_TYPES = {
    "<class 'float'>": "a number",
    "<class 'int'>": "a whole number",
    "<class 'bool'>": "true or false",
    "<class 'str'>": "text",
    "<class 'list'>": "a list",
    "<class 'NoneType'>": "null",
}


def plain_message(report: str) -> str:
    report = re.sub(r"\s+", " ", report).strip()
    keys = re.findall(r'Parser key "([^"]+)"', report)
    prefix = f"{keys[-1]}: " if keys else ""
    if unknown := re.search(
        r"Option '([^']+)' is not accepted|unrecognized arguments: (\S+)", report
    ):
        key = unknown[1] or unknown[2]
        if key == "class_path":
            return f"{prefix}beside a class_path, the arguments go under init_args."
        return f"{prefix}there is no option {key}. {_HELP}"
    if problem := re.search(
        r"Problem with given class_path '([^']+)': (.*?)(?: - Expected|$)", report
    ):
        fix = "Run from the folder of its file."
        return f"{prefix}cannot import {problem[1]} ({problem[2]}). {fix}"
    if ambiguous := re.search(r"Multiple subclasses.*?(?= - Expected|$)", report):
        return prefix + ambiguous[0]
    if name := re.search(
        r"(?:Expected a dot import path string|import path format): (.*?)(?: - |$)", report
    ):
        known = {each.lower(): each for each in hamgan.__all__}
        near = difflib.get_close_matches(name[1].lower(), known, n=1)
        typed = name[1] if name[1].isidentifier() else repr(name[1])
        hint = f"Did you mean {known[near[0]]}? " if near else ""
        return f"{prefix}there is no class {typed}. {hint}Name one of your own as module.Class."
    if required := re.search(r"arguments are required: (.*?)(?: - Expected|$)", report):
        return f"{prefix}give a value for {required[1]}."
    expected = re.findall(r"Expected a (<class '\w+'>|typing\.Literal\[.*?\])", report)
    given = re.search(r"(?:Given|Got) value: (.{1,80})", report)
    if expected and given and report.count("Expected a ") == len(expected):
        kinds = [_TYPES.get(kind) or ", ".join(re.findall(r"'(.*?)'", kind)) for kind in expected]
        if "Errors:" not in report or report.count(" - ") == len(expected):
            hint = ' Write a list as "[a,b]".' * ("a list" in kinds)
            return f"{prefix}must be {' or '.join(dict.fromkeys(kinds))}; got {given[1]}.{hint}"
    return report[:600]

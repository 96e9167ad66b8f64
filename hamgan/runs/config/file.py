"""Finds a YAML config and reads it, as people really save and type one."""

import codecs
import re
from pathlib import Path
from typing import Any

import yaml

from hamgan.support import limits
from hamgan.support.errors import InputError, nearest
from hamgan.support.formats import CONFIG_FORMAT, check_format
from hamgan.support.shipped import PARTS, shipped_configs

#: The options that name a file to start from. They are no part of a config.
FILE_OPTIONS = {
    "ckpt_path": "A checkpoint to resume from. It holds its config.",
    "weights": "A checkpoint whose weights a new run starts from.",
    "generator_weights": "A .pth or .safetensors file that the generator starts from.",
    "discriminator_weights": "A .pth or .safetensors file that the discriminator starts from.",
}
_SCIENTIFIC = re.compile(r"^[-+]?(\d+\.?\d*|\.\d+)[eE][-+]?\d+$")


def find_config(name: str, beside: Path = Path()) -> Path:
    """Find a config file by its path, or else a shipped config by its name."""
    path, shipped = beside / Path(name).expanduser(), shipped_configs()
    if path.exists() and not path.is_dir():
        if name in shipped:  # the file may have come with someone's data, and name any code
            raise InputError(
                f"{name} is both a shipped config and a file in this folder. Give ./{name} for "
                "the file, or rename it."
            )
        return path
    if name in shipped:
        return shipped[name]
    raise InputError(
        f"There is no config file {name}, and no shipped config of that name. "
        f"{nearest(name, shipped)}`hamgan list` names the shipped ones."
    )


def read_config(path: Path) -> dict[str, Any]:
    config = _with_includes(_read_mapping(path), path, read := {})  # type: ignore[var-annotated]
    if read:  # to YAML, each further use of a part is an alias
        _check_size(yaml.safe_dump(config), str(path))
    return config


def _read_mapping(path: Path) -> dict[str, Any]:
    try:
        with open(path, "rb") as file:
            raw = file.read(limits.CONFIG_BYTES + 1)
    except OSError as error:
        raise InputError(f"Cannot read the config {path}: {error.strerror}.") from error
    if len(raw) > limits.CONFIG_BYTES:
        raise InputError(
            f"{path} is larger than {limits.CONFIG_BYTES // 2**20} MiB, the limit for a config. "
            "Keep arrays in an .npz file."
        )
    config = load_yaml(_decoded(raw, path), str(path))
    if not isinstance(config, dict):
        raise InputError(f"{path} must hold `key: value` lines, such as model, data and method.")
    check_format(f"The config {path}", config.pop("format", CONFIG_FORMAT), CONFIG_FORMAT)
    return config


def _with_includes(value: Any, origin: Path, read: dict[Path, Any]) -> Any:
    """A mapping that is only `include: NAME.yaml` stands for that file, as it is written."""
    if isinstance(value, list):
        return [_with_includes(inner, origin, read) for inner in value]
    if not isinstance(value, dict):
        return value
    if value.keys() != {"include"} or not str(value["include"]).endswith((".yaml", ".yml")):
        return {key: _with_includes(inner, origin, read) for key, inner in value.items()}
    own, shipped = origin.parent / value["include"], PARTS / value["include"]
    if (path := shipped if shipped.exists() and not own.exists() else own) not in read:
        read[path] = _read_mapping(path)
    return read[path]


def load_yaml(text: str, origin: str) -> Any:
    try:
        _check_size(text, origin)
        return yaml.load(text, _Loader)
    except yaml.YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        line = f", line {mark.line + 1}" if mark else ""
        problem = getattr(error, "problem", None) or str(error).partition("\n")[0]
        fix = ""
        if "escape" in problem or "hexadecimal" in problem:
            fix = " Write a Windows path with / or in single quotes."
        elif "\\t" in problem:
            fix = " Indent with spaces, not tabs."
        raise InputError(f"{origin}{line} is not valid YAML: {problem}.{fix}") from error


def with_player_optimizers(value: Any, key: str = "") -> Any:
    """Spell a method's list of optimisers as `PlayerOptimizers`, which is what the parser takes."""
    if isinstance(value, list) and key.startswith("method") and key.endswith(".optimizer"):
        return {"class_path": "hamgan.PlayerOptimizers", "init_args": {"optimizers": value}}
    if not isinstance(value, dict):
        return value
    return {k: with_player_optimizers(v, f"{key}.{k}".lstrip(".")) for k, v in value.items()}


def number(text: str) -> int | float | str:
    """Parse 1e-3 as a float and 1e4 as an integer, though YAML 1.1 takes both for text."""
    if not _SCIENTIFIC.match(text):
        return text
    value = float(text)
    return int(value) if value.is_integer() and 1 <= abs(value) < 2**53 else value


def _decoded(raw: bytes, path: Path) -> str:
    utf16 = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text, is_readable = raw.decode("utf-16" if utf16 else "utf-8-sig"), True
    except UnicodeDecodeError:
        # This is some Windows code page. Which one only matters outside comments.
        text = re.sub(r"(?m)(^|\s)#.*$", r"\1", raw.decode("latin-1"))
        is_readable = text.isascii()
    if not is_readable or "\0" in text:
        raise InputError(f"{path} is not UTF-8 text. Save it as UTF-8.")
    return text


def _check_size(text: str, origin: str) -> None:
    """Count values and depth as if aliases were expanded, without expanding them."""
    anchors: dict[str | None, tuple[float, int]] = {}
    open_nodes: list[list[Any]] = []  # each: its anchor, the count at its start, its height
    count: float = 0
    for event in yaml.parse(text, yaml.SafeLoader):
        size: float = 1
        height = 0
        if isinstance(event, yaml.CollectionStartEvent):
            open_nodes.append([event.anchor, count, 0])
            anchors[event.anchor] = float("inf"), 0  # an alias inside it would never end
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, start, inner = open_nodes.pop()
            size, height = 0, inner + 1
            anchors[anchor] = count - start, height
        elif isinstance(event, yaml.AliasEvent):
            size, height = anchors.get(event.anchor, (1, 0))
        count += size
        if open_nodes:
            open_nodes[-1][2] = max(open_nodes[-1][2], height)
        if count > limits.CONFIG_VALUES or len(open_nodes) + height > limits.CONFIG_DEPTH:
            raise InputError(
                f"{origin} has more than {limits.CONFIG_VALUES:,} values or "
                f"{limits.CONFIG_DEPTH} levels, with its aliases expanded. Simplify it."
            )


class _Loader(yaml.SafeLoader):
    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> Any:
        seen = set()
        for key, _ in node.value:
            if isinstance(key, yaml.ScalarNode):
                if key.value in seen:  # PyYAML would keep the last one without a word
                    problem = f"the key {key.value} is given twice; keep one"
                    raise yaml.MarkedYAMLError(problem=problem, problem_mark=key.start_mark)
                seen.add(key.value)
        return super().construct_mapping(node, deep)


def _scalar(loader: yaml.SafeLoader, node: yaml.ScalarNode) -> Any:
    if node.style is None:
        return number(node.value)
    # JSON escapes an emoji as a surrogate pair.
    return re.sub("[\ud800-\udbff][\udc00-\udfff]", _joined, node.value)


def _joined(halves: re.Match[str]) -> str:
    return halves[0].encode("utf-16", "surrogatepass").decode("utf-16")


def _float(loader: yaml.SafeLoader, node: yaml.ScalarNode) -> Any:
    scientific = _SCIENTIFIC.match(node.value)
    return number(node.value) if scientific else loader.construct_yaml_float(node)


_Loader.add_constructor("tag:yaml.org,2002:str", _scalar)
_Loader.add_constructor("tag:yaml.org,2002:timestamp", _scalar)  # a folder may be named by a date
_Loader.add_constructor("tag:yaml.org,2002:float", _float)

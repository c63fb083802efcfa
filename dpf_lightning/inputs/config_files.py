"""Reading and writing config files."""

import json
import re
import tomllib
from collections import Counter
from collections.abc import Mapping
from contextlib import suppress
from importlib import resources
from pathlib import Path
from typing import Any

import yaml

from ..errors import InputError, suggestion
from ..storage.migration import migrated_config
from ..storage.text import read_text
from .parameters import null_for
from .validation import canonical_name, merged, nested, validated

MAX_BYTES = 2**20
MAX_DEPTH = 16
MAX_VALUES = 100_000
_MAX_WRITTEN_BYTES = 2**26
_FIRST_KEY, _WRITTEN_KEYS = b"format: ", {"system", "params", "flow", "tdvp", "trainer"}
# Word processors curl quotes. One within a word is an apostrophe, as in a folder's name.
_CURLY_QUOTES = re.compile(r"(?<!\w)[\u2018\u2019\u201c\u201d]|[\u2018\u2019\u201c\u201d](?!\w)")
_PLAIN_TAGS = {f"tag:yaml.org,2002:{name}" for name in ("str", "map", "seq")}


def builtin_configs() -> dict[str, Path]:
    root = Path(str(resources.files("dpf_lightning.configs")))
    return {
        path.relative_to(root).with_suffix("").as_posix(): path
        for path in sorted(root.rglob("*.yaml"))
    }


def find_config(name: str) -> Path:
    """A file, or else one of the package's own configs."""
    if Path(name).expanduser().is_file():
        return Path(name).expanduser()
    builtins = builtin_configs()
    key = canonical_name(name).removeprefix("configs/").removesuffix(".yaml")
    if key not in builtins:
        raise InputError(
            f"config '{name}' is neither a file nor a built-in one. {suggestion(key, builtins)}"
        )
    return builtins[key]


def read_config(path: Path) -> dict[str, Any]:
    """The file's keys as a nested tree.

    A person's values stay text, for each setting to read by its type.
    """
    tree = _as_written(path) or _as_typed(path)
    if files := tree.get("plugin"):
        listed = files if isinstance(files, list) else [files]
        tree["plugin"] = [_beside(path, str(file)) for file in listed]
    return tree


def _as_written(path: Path) -> dict[str, Any] | None:
    """Exactly what `config_text` was given, if the file is still letter for letter its work."""
    with suppress(OSError, ValueError, RecursionError, yaml.YAMLError), path.open("rb") as file:
        if file.read(len(_FIRST_KEY)) != _FIRST_KEY:
            return None
        text = (_FIRST_KEY + file.read(_MAX_WRITTEN_BYTES)).decode()
        if any(isinstance(token, yaml.AliasToken) for token in yaml.scan(text)):
            return None
        tree = yaml.safe_load(text)
        if config_text(tree) == text and tree.keys() >= _WRITTEN_KEYS:
            tree = migrated_config(tree)
            validated({"lam": 0} | {key: value for key, value in tree.items() if key != "lams"})
            return dict(tree)
    return None


def _as_typed(path: Path) -> dict[str, Any]:
    entries = _parsed(read_text(path, MAX_BYTES), path)
    if not isinstance(entries, dict):
        raise InputError(
            f"{path}: expected lines of the form 'key: value', with a space after the colon"
        )
    return migrated_config(nested(entries, str(path)))


def _parsed(text: str, path: Path) -> Any:
    """TOML and JSON are handed on as YAML, so that the same limits and readings hold."""
    suffix = path.suffix.lower()
    try:
        if suffix == ".toml":
            text = json.dumps(tomllib.loads(text), default=str, ensure_ascii=False)
        elif suffix == ".json" or text.lstrip().startswith("{"):
            entries = json.loads(text, object_pairs_hook=_unique, parse_float=str, parse_int=str)
            text = json.dumps(entries, ensure_ascii=False)
    except RecursionError:
        raise InputError(f"{path}: nested deeper than the limit of {MAX_DEPTH} levels") from None
    except json.JSONDecodeError:
        # YAML forgives more, such as a comment or a last comma.
        pass
    except ValueError as error:
        raise InputError(
            f"{path}: not valid {'TOML' if suffix == '.toml' else 'JSON'}: {error}"
        ) from None
    return parse_yaml(text, str(path))


def _unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if twice := [key for key, count in Counter(key for key, _ in pairs).items() if count > 1]:
        raise ValueError(f"{twice[0]} is given twice")
    return dict(pairs)


def stored_config(directory: Path) -> dict[str, Any]:
    if not (directory / "config.yaml").is_file():
        raise InputError(f"{directory} is not a run directory: it has no config.yaml")
    return read_config(directory / "config.yaml")


def continued_config(directory: Path, changes: dict[str, Any]) -> dict[str, Any]:
    """A stored run's config under the keys given now. Another system or λ is no continuation."""
    stored = stored_config(directory)
    tree = merged(stored, changes)
    before, after = (validated(keys, str(directory / "config.yaml")) for keys in (stored, tree))
    for key, old, new in [
        ("system", before.system, canonical_name(after.system)),
        ("lam", before.lam, after.lam),
    ]:
        if old != new:
            raise InputError(f"cannot resume: {key} was {old} and is now {new}. Start a new run")
    return tree


def _beside(config: Path, file: str) -> str:
    """A config's plugin is looked for next to it first."""
    candidates = [
        config.parent / Path(name).expanduser() for name in (file, file.replace("\\", "/"))
    ]
    return next((str(path) for path in candidates if path.is_file()), file)


def parse_yaml(text: str, source: str) -> Any:
    """YAML without its guesses (010 as 8, `no` as false), tags or silent duplicates."""
    # A tab after a key or a value is only space.
    text = re.sub(r"(?<=\S)[ \t]*\t|^[ \t]+$", " ", text, flags=re.MULTILINE)
    text = _CURLY_QUOTES.sub(lambda quote: "'" if quote[0] < "\u201c" else '"', text)
    if text.count(",") > MAX_VALUES or len(re.findall(r"(?m)^ *- |: ", text)) > MAX_VALUES:
        raise InputError(f"{source}: beyond the limit of {MAX_VALUES:,} values")
    try:
        root = yaml.compose(text, yaml.BaseLoader)
    except RecursionError:
        raise InputError(f"{source}: nested deeper than the limit of {MAX_DEPTH} levels") from None
    except yaml.YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        place = f"{source}, line {mark.line + 1}" if mark else source
        raise InputError(f"{place}: not valid YAML: {getattr(error, 'problem', error)}") from None
    return {} if root is None else _Builder(source).value(root, ())


class _Builder:
    def __init__(self, source: str) -> None:
        self.source, self.count = source, 0

    def value(self, node: yaml.Node, keys: tuple[str, ...]) -> Any:
        place = f"{self.source}, line {node.start_mark.line + 1}"
        self.count += 1
        # Aliases can make a small file expand without limit.
        if self.count > MAX_VALUES or len(keys) > MAX_DEPTH:
            raise InputError(
                f"{place}: beyond the limit of {MAX_VALUES:,} values or {MAX_DEPTH} levels"
            )
        if node.tag not in _PLAIN_TAGS:
            raise InputError(f"{place}: YAML tags such as {node.tag} are not allowed")
        if isinstance(node, yaml.SequenceNode):
            return [self.value(item, (*keys, "")) for item in node.value]
        if isinstance(node, yaml.MappingNode):
            return self._mapping(node, keys)
        is_plain = not getattr(node, "style", None)
        is_null = is_plain and node.value.lower() in ("", "~", "null", "none")
        return null_for(".".join(keys), node.value) if is_null else node.value

    def _mapping(self, node: yaml.MappingNode, keys: tuple[str, ...]) -> dict[str, Any]:
        entries: dict[str, Any] = {}
        for key_node, value_node in node.value:
            key = str(self.value(key_node, keys))
            if key in entries:
                line = key_node.start_mark.line + 1
                raise InputError(
                    f"{self.source}, line {line}: {'.'.join((*keys, key))} is given twice"
                )
            entries[key] = self.value(value_node, (*keys, key))
        return entries


def plain(value: Any) -> Any:
    """A value in the types that YAML, JSON and a weights-only checkpoint all hold."""
    if hasattr(value, "tolist"):
        return value.tolist()
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return value if isinstance(value, int | float | str | None) else str(value)


def config_text(tree: Mapping[str, Any]) -> str:
    text = yaml.safe_dump(plain(tree), sort_keys=False, allow_unicode=True)
    # PyYAML writes these as they are, and reads them as the ends of lines.
    return (
        yaml.safe_dump(plain(tree), sort_keys=False)
        if re.search("[\x85\u2028\u2029]", text)
        else text
    )

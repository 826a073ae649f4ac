"""YAML without its surprises: every scalar is text, and a repeated key is an error."""

from typing import Any

import yaml

from gpsuite.errors import InputError

Keys = tuple[str | int, ...]
_NULLS = ("", "~", "null")
_DEEPEST, _MOST_VALUES = 20, 5_000_000


class PlainYaml:
    """`value` holds dicts, lists, text and None; `lines` says where each key stands."""

    def __init__(self, text: str, source: str) -> None:
        self.lines: dict[Keys, int] = {}
        self._source, self._values = source, 0
        try:
            root = yaml.compose(text, Loader=yaml.BaseLoader)
        except yaml.MarkedYAMLError as error:
            mark = error.problem_mark
            tab = " Indent with spaces, not tabs." if "\\t" in str(error.problem) else ""
            where = f", line {mark.line + 1}, column {mark.column + 1}" if mark else ""
            raise InputError(f"{source}{where} is not valid YAML: {error.problem}.{tab}") from None
        except yaml.YAMLError as error:
            raise InputError(f"{source} is not valid YAML: {error}") from None
        except RecursionError:
            raise self._too_large() from None
        self.value = None if root is None else self._plain(root, ())

    def _too_large(self) -> InputError:
        return InputError(
            f"{self._source} nests deeper than {_DEEPEST} levels or has over {_MOST_VALUES:,} values."
        )

    def _plain(self, node: yaml.Node, keys: Keys) -> Any:
        self._values += 1
        if len(keys) > _DEEPEST or self._values > _MOST_VALUES:
            raise self._too_large()
        if isinstance(node, yaml.ScalarNode):
            return None if node.style is None and node.value in _NULLS else node.value
        if isinstance(node, yaml.SequenceNode):
            return [self._plain(item, (*keys, k)) for k, item in enumerate(node.value)]
        mapping: dict[str, Any] = {}
        seen: dict[str, int] = {}
        for key, item in node.value:
            line = key.start_mark.line + 1
            if not isinstance(key, yaml.ScalarNode):
                raise InputError(f"{self._source}, line {line}: a key must be a name.")
            name = key.value.strip()
            if name in seen:
                raise InputError(
                    f"{self._source}, line {line}: the key '{name}' is already given on line "
                    f"{seen[name]}. Keep one."
                )
            seen[name] = self.lines[(*keys, name)] = line
            mapping[name] = self._plain(item, (*keys, name))
        return mapping

"""Translation of a TOML config file into the equivalent command line."""

import json
import shlex
import tomllib
from collections.abc import Mapping
from inspect import Parameter
from pathlib import Path
from typing import Any, get_args, get_origin

from jaxhmm._arguments import check_choice
from jaxhmm.cli._options import BUNDLED

_POSITIONAL = ("model", "file")


def arguments(path: Path, commands: Mapping[str, Mapping[str, Parameter]]) -> list[str]:
    """Read a config file, and return the command-line arguments that it stands for.

    `commands` gives each command's parameters, which are the keys that the file may use.
    """
    try:
        config = tomllib.loads(path.read_text("utf-8-sig"))
        return _arguments(config, path.absolute().parent, commands)
    except OSError as error:
        raise ValueError(f"{path}: cannot be read ({error.strerror})") from None
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def as_shell_line(options: Mapping[str, Any]) -> str:
    """Return the options as one line, quoted for the shell."""
    return shlex.join(word for key, value in options.items() for word in words(key, value))


def words(key: str, value: Any) -> list[str]:
    """Return the command-line arguments that give the option `key` this value."""
    name = key.replace("_", "-")
    match value:
        case bool():
            return [f"--{name}" if value else f"--no-{name}"]
        case list():
            return [f"--{name}={item}" for item in value]
        case dict():
            return words(key, _assignments(value))
    return [f"--{name}={value}"]


def _assignments(table: dict[str, Any], prefix: str = "") -> list[str]:
    """Flatten a TOML table into KEY=VALUE strings. An inner table's keys become TABLE.KEY."""
    found = []
    for key, value in table.items():
        if isinstance(value, dict):
            found += _assignments(value, f"{key}.")
        else:
            text = value if isinstance(value, str) else json.dumps(value, default=str)
            found.append(f"{prefix}{key}={text}")
    return found


def _arguments(
    config: dict[str, Any], folder: Path, commands: Mapping[str, Mapping[str, Parameter]]
) -> list[str]:
    """Check a parsed config, and return its arguments. Its paths are relative to `folder`."""
    config.pop("experiment", None)
    if "command" not in config:
        raise ValueError(
            f'it needs a command, such as command = "fit"; there are: {", ".join(commands)}'
        )
    check_choice(command := config.pop("command"), commands, "command")
    parameters, positional, options = commands[command], {}, []
    for key, value in config.items():
        check_choice(key, parameters, "key")
        kind = get_args(parameters[key].annotation)[0]
        kinds = {get_origin(k) or k for k in (kind, *get_args(kind))}
        if isinstance(value, list | dict) and list not in kinds:
            raise ValueError(f"{key} takes one value, not {value!r}")
        if isinstance(value, bool) != (bool in kinds):
            demand = "must" if bool in kinds else "cannot"
            raise ValueError(f"{key} {demand} be true or false, but is {value!r}")
        if Path in kinds and value != BUNDLED:
            value = (folder / Path(str(value)).expanduser()).resolve()
        if key in _POSITIONAL:
            positional[key] = str(value)
        elif value is not parameters[key].default:
            options += words(key, value)
    for key, parameter in parameters.items():
        if parameter.default is parameter.empty and key not in config:
            raise ValueError(f"{command} needs the key {key!r}")
    return [command, *(positional[key] for key in _POSITIONAL if key in positional), *options]

"""``-f FILE``: parameter values in YAML.

YAML gives the structure alone. Each value is then read as ``-p`` reads it, because YAML's own
rules take 1e-2 for text, 010 for 8 and 1:30 for 90.
"""

from pathlib import Path

import yaml

from agemodels._cli.errors import UsageError


def read_values(path: Path) -> dict[str, yaml.Node]:
    """Each name in the file, with its value still unread."""
    try:
        document = yaml.compose(path.read_bytes(), yaml.SafeLoader)
    except OSError as error:
        raise UsageError(f"-f {path} cannot be read: {error.strerror}.") from None
    except yaml.reader.ReaderError:
        raise UsageError(f"{path} is not text in UTF-8. Save it in that encoding.") from None
    except (yaml.YAMLError, RecursionError) as error:
        raise UsageError(f"{path} is not valid YAML: {error}") from None
    if not isinstance(document, yaml.MappingNode):
        raise UsageError(f"{path} must have a line `name: value` for each parameter.")
    try:
        return entries(document)
    except ValueError as error:
        raise UsageError(f"{path}: {error}.") from None


def entries(mapping: yaml.MappingNode) -> dict[str, yaml.Node]:
    """A mapping's values by name. YAML itself would let the last of two win."""
    found = {}
    for key, value in mapping.value:
        line = key.start_mark.line + 1
        if not isinstance(key, yaml.ScalarNode):
            raise ValueError(f"line {line} does not start with a name")
        if key.value in found:
            raise ValueError(f"{key.value!r} is given again in line {line}. Keep one value")
        found[key.value] = value
    return found

"""Prints docs/keys.md, from the JSON Schema of the experiment file. `make keys` runs this."""

import json
from typing import Any

from rqd_controller.experiment.json_schema import json_schema

Schema = dict[str, Any]

TYPES = {"array": "list", "boolean": "true or false", "object": "mapping", "string": "text"}
BOUNDS = {"minimum": "≥", "exclusiveMinimum": ">", "maximum": "≤", "exclusiveMaximum": "<"}
HUGE = 1e6
"""A bound beyond this is one of the limits that the manual lists by themselves."""
OPENING = """# Keys of an experiment

<!-- `make keys` writes this page. Edit the descriptions of the fields in the code. -->

[The experiment file](experiment-file.md) explains how to write an experiment, with its times and moments.
[Your editor](experiment-file.md#editors) can show what follows as you type."""


def key_tables(schema: Schema) -> str:
    """A table for the top level, and one for each section and for each kind of attack, defence and so on."""
    models = schema["$defs"]
    homes = find_homes(schema)
    top_level = {key: described(value, models) for key, value in schema["properties"].items()}
    del top_level["$schema"]
    parts = [OPENING, "## Top level", table(top_level, schema["required"], homes)]
    for home in sorted(set(homes.values())):
        members = [models[name] for name in homes if homes[name] == home]
        parts += [f"## `{home}`", *section(members, homes)]
    return "\n\n".join(filter(None, parts)) + "\n"


def described(value: Schema, models: Schema) -> Schema:
    """A section that has no description of its own takes that of its model."""
    names = models_in(value)
    if len(names) == 1:
        return {"description": models[names[0]].get("description", ""), **value}
    return value


def find_homes(schema: Schema) -> dict[str, str]:
    """For each model, the key nearest to the top level under which it may stand."""
    homes: dict[str, str] = {}
    waiting = [schema]
    while waiting:
        for key, value in waiting.pop(0)["properties"].items():
            for name in models_in(value):
                if name not in homes:
                    homes[name] = key
                    waiting.append(schema["$defs"][name])
    return homes


def models_in(value: Schema) -> list[str]:
    """The names of the models that a value may be, or that it may hold as a list or a mapping."""
    if "$ref" in value:
        return [value["$ref"].rpartition("/")[2]]
    inner = [*value.get("anyOf", []), value.get("items"), value.get("additionalProperties")]
    return [name for part in inner if isinstance(part, dict) for name in models_in(part)]


def section(members: list[Schema], homes: dict[str, str]) -> list[str]:
    """The paragraphs for the models of one key. The keys that all kinds share are listed once."""
    shared = shared_keys(members)
    parts = ["Every kind with keys also takes these:", table(shared, [], homes)] if shared else []
    for member in members:
        keys = {key: value for key, value in member["properties"].items() if key not in shared}
        if kind := keys.pop("kind", None):
            parts.append(f"### {choices(kind)}")
        # A docstring's later paragraphs are for readers of the code.
        parts.append(member.get("description", "").partition("\n\n")[0])
        if "oneOf" in member:
            kinds = ", ".join(f"`{option['required'][0]}`" for option in member["oneOf"])
            parts.append(f"Give one of {kinds}.")
        if keys:
            parts.append(table(keys, member.get("required", []), homes))
    return parts


def shared_keys(members: list[Schema]) -> Schema:
    kinds = [member["properties"] for member in members if member["properties"].keys() > {"kind"}]
    if len(kinds) < 2:
        return {}
    return {key: value for key, value in kinds[0].items() if all(kind.get(key) == value for kind in kinds)}


def table(keys: Schema, required: list[str], homes: dict[str, str]) -> str:
    rows = ["| Key | Meaning |", "|---|---|"]
    for key, value in keys.items():
        meaning = value.get("description", "").replace("|", r"\|").replace("\n", " ")
        facts = [allowed(value, homes)]
        if key in required:
            facts.append("**required**")
        if "default" in value:
            facts.append(f"default `{json.dumps(value['default'], ensure_ascii=False)}`")
        lines = [meaning, f"<small>{'; '.join(facts)}</small>"]
        rows.append(f"| `{key}` | {'<br>'.join(filter(None, lines))} |")
    return "\n".join(rows)


def allowed(value: Schema, homes: dict[str, str]) -> str:
    """What may be written for a key, as in "integer ≥ 1"."""
    if "$ref" in value:
        home = homes[models_in(value)[0]]
        return f"[see `{home}`](#{home})"
    if "anyOf" in value:
        options = [option for option in value["anyOf"] if option.get("type") != "null"]
        if models_in(value):
            # The section that is linked to names the kinds.
            options = [option for option in options if "enum" not in option]
        return " or ".join(dict.fromkeys(allowed(option, homes) for option in options))
    if "enum" in value or "const" in value:
        return choices(value)
    name = TYPES.get(value.get("type"), value.get("type", "anything"))
    if models := models_in(value):
        return f"{name}: {allowed({'$ref': models[0]}, homes)}"
    bounds = [f"{sign} {value[key]:,}" for key, sign in BOUNDS.items() if abs(value.get(key, HUGE)) < HUGE]
    return f"{name} {', '.join(bounds)}".strip()


def choices(value: Schema) -> str:
    return ", ".join(f"`{choice}`" for choice in value.get("enum") or [value["const"]])


if __name__ == "__main__":
    print(key_tables(json_schema()), end="")

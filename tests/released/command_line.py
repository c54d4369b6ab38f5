"""Describes the command line in plain values, as the files `command_line*.json` hold releases'."""

import inspect
import json
from pathlib import Path

import typer

RELEASES = {
    commit: json.loads(Path(__file__).with_name(name).read_text("utf-8"))
    for commit, name in [("370cfeb", "command_line.json"), ("cb0937e", "command_line-cb0937e.json")]
}
RELEASED = RELEASES["370cfeb"]


def describe_commands(app):
    """Each command's arguments by position, and its options by every spelling."""
    group, found = typer.main.get_command(app), {}
    for name, command in {"": group, **group.commands}.items():
        found[name] = {}
        for index, x in enumerate(command.params):
            traits = [
                trait for trait in ("required", "multiple", "is_flag") if getattr(x, trait, 0)
            ]
            spellings = x.opts if x.param_type_name == "option" else [f"argument {index}"]
            found[name] |= dict.fromkeys(spellings, " ".join(traits))
    return found


def describe_config(config):
    """Each key's default, and its choices if it has any."""
    schema, found = config.model_json_schema(), {}

    def visit(table, prefix):
        for key, x in table["properties"].items():
            if "$ref" in x:
                visit(schema["$defs"][x["$ref"].rpartition("/")[2]], f"{prefix}{key}.")
                continue
            default = "required" if key in table.get("required", ()) else x.get("default")
            choices = [choice for one in x.get("anyOf", [x]) for choice in one.get("enum", ())]
            found[prefix + key] = [default, *choices]

    visit(schema, "")
    return found


def describe_kinds(kinds):
    return {kind: list(inspect.signature(make).parameters) for kind, make in kinds.items()}


def assert_keeps_its_json_keys(command, outcome):
    """Of `--json` and `run.json`. The tests of the commands call it on each run that they make."""
    for release in RELEASES.values():
        _assert_has_keys(release["json"], command, outcome)


def _assert_has_keys(keys, command, outcome):
    assert set(keys[command]) <= set(outcome)
    for row in outcome.get("estimators", ()):
        assert set(keys["estimator"]) <= set(row)
    if command == "init":
        return
    record = json.loads(Path(outcome["folder"], "run.json").read_text("utf-8"))
    assert set(keys["run.json"]) <= set(record)
    assert command == "train" or "fitted_model" in record
    assert set(keys[command]) - {"folder", "files", "fitted_model"} <= set(record["results"])
    for part in "checksums", "versions":
        assert set(keys[part]) <= set(record[part])

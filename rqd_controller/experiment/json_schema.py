"""The JSON Schema of the experiment file, for editors."""

from typing import Any, get_args

from pydantic import AliasChoices, TypeAdapter, ValidationError
from pydantic.json_schema import GenerateJsonSchema, JsonSchemaValue
from pydantic_core import core_schema

from rqd_controller.schema.experiment import Experiment
from rqd_controller.schema.faults import FaultSpec, RoleSpec
from rqd_node.defences import DefenceSpec
from rqd_node.learner_config import LearnerSpec

# The members of a registry that may be written without their `kind`.
_IMPLIED = ("trim", "python")
_ANY_MEMBER: TypeAdapter[Any] = TypeAdapter(RoleSpec | DefenceSpec | FaultSpec | LearnerSpec)


class _Generator(GenerateJsonSchema):
    """Adds the short forms and other spellings that pydantic does not see."""

    def field_title_should_be_set(self, schema: Any) -> bool:
        return False

    def tagged_union_schema(self, schema: core_schema.TaggedUnionSchema) -> JsonSchemaValue:
        members = super().tagged_union_schema(schema)["oneOf"]
        bare = [kind for kind in schema["choices"] if _needs_no_keys(str(kind))]
        return {"anyOf": [{"enum": bare}, *members]}

    def default_schema(self, schema: core_schema.WithDefaultSchema) -> JsonSchemaValue:
        generated = super().default_schema(schema)
        # A section's default is that of each of its keys.
        if generated.get("default") is None or "$ref" in generated:
            generated.pop("default", None)
        return generated

    def model_schema(self, schema: core_schema.ModelSchema) -> JsonSchemaValue:
        generated = super().model_schema(schema)
        model = schema["cls"]
        properties = generated["properties"]
        for name, field in model.model_fields.items():
            if isinstance(field.validation_alias, AliasChoices):
                alias = properties[name] | {"description": f"Another spelling of `{name}`."}
                properties = dict.fromkeys(field.validation_alias.choices, alias) | properties
        generated["properties"] = properties
        kind = model.model_fields.get("kind")
        if kind is not None and get_args(kind.annotation)[0] not in _IMPLIED:
            generated["required"] = sorted({"kind", *generated.get("required", [])})
        if getattr(model, "kind_required", False):
            generated["oneOf"] = [{"required": [kind]} for kind in model.kinds]
        return generated


def _needs_no_keys(kind: str) -> bool:
    """Whether an attack, a defence or a fault may be written as its bare kind, as in `attack: split`."""
    try:
        _ANY_MEMBER.validate_python(kind)
    except ValidationError:
        return False
    return True


def _canonical(part: Any) -> Any:
    """The same schema without the choices in which releases of pydantic differ."""
    if isinstance(part, dict):
        return {
            key: _canonical(value)
            for key, value in sorted(part.items())
            if (key, value) != ("additionalProperties", True)
        }
    if isinstance(part, list | tuple):
        return [_canonical(each) for each in part]
    if isinstance(part, float) and part.is_integer() and abs(part) < 2**53:
        return int(part)
    return part


def json_schema() -> dict[str, Any]:
    schema = _canonical(Experiment.model_json_schema(schema_generator=_Generator))
    schema["properties"]["$schema"] = {"type": "string"}
    return {"$schema": _Generator.schema_dialect, **schema, "patternProperties": {"^x-": {}}}

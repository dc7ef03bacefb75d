"""Which columns a selection needs from the database."""

from fastapi_maniflex.model.selection import Selection
from fastapi_maniflex.model.spec import FieldSpec


def fetched_fields(selection: Selection) -> list[FieldSpec]:
    model = selection.model
    if selection.fields is None or model.runs_code_on_output:
        return list(model.fields.values())
    joins = {field for relation in selection.includes for field in relation.local}
    return [
        field
        for field in model.fields.values()
        if field.name in selection.fields or field.is_key or field in joins
    ]

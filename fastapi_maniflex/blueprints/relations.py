"""Connects relation fields to their entities, and to each other."""

from graphlib import CycleError, TopologicalSorter

from fastapi_maniflex.blueprints.report import Report
from fastapi_maniflex.blueprints.spec import Entity, Field
from fastapi_maniflex.errors import hint


def connect(entities: list[Entity], report: Report) -> None:
    """Resolve each relation's target and inverse, and report those that cannot be resolved."""
    by_name = {entity.name: entity for entity in entities}
    fields = [(entity, field) for entity in entities for field in entity.fields]
    for _, field in fields:
        if field.to is not None:
            field.target = by_name.get(field.to)
            if field.target is None:
                report.add(field.lines["to"], f"There is no entity {field.to!r}; {hint(field.to, by_name)}")
    for entity, field in fields:
        if field.many and field.target:
            _link_inverse(entity, field, field.target, report)
    _check_cycles(entities, report)


def _link_inverse(entity: Entity, field: Field, target: Entity, report: Report) -> None:
    """Pair a "many" field with the foreign key in its target that points back to `entity`."""
    keys = {column.name: column for column in target.keys_to(entity)}
    line = field.lines.get("via", field.lines["many"])
    if not keys:
        report.add(
            line, f"{target.name!r} has no key to {entity.name!r}. Give it a relation to {entity.name}"
        )
    elif field.via is None and len(keys) > 1:
        report.add(line, f"{target.name!r} has several keys to this. Name one with 'via': {', '.join(keys)}")
    elif (key := keys.get(field.via or next(iter(keys)))) is None:
        advice = hint(field.via or "", keys)
        report.add(line, f"{target.name!r} has no relation {field.via!r} to {entity.name!r}; {advice}")
    elif key.inverse:
        report.add(line, f"{key.inverse.name!r} lists the rows of {target.name}.{key.name} already. Keep one")
    else:
        field.inverse = key
        key.inverse = field


def _check_cycles(entities: list[Entity], report: Report) -> None:
    """Report a cycle of required relations, which would make it impossible to insert a first row."""
    required_keys = {
        entity: {key.target: key for key in entity.columns if key.required and key.target}
        for entity in entities
    }
    try:
        TopologicalSorter(required_keys).prepare()
    except CycleError as error:
        cycle = error.args[1][::-1]
        path = " -> ".join(entity.name for entity in cycle)
        report.add(
            required_keys[cycle[0]][cycle[1]].lines["required"],
            f"Required relations form a circle ({path}), so no first row can be made. Make one optional",
        )

"""Connects relation fields to their entities, and to each other."""

from graphlib import CycleError, TopologicalSorter

from fastapi_maniflex.blueprints.report import Report
from fastapi_maniflex.blueprints.spec import Entity, Field
from fastapi_maniflex.errors import hint


def connect(entities: list[Entity], report: Report) -> None:
    by_name = {entity.name: entity for entity in entities}
    fields = [(entity, field) for entity in entities for field in entity.fields]
    for _, field in fields:
        if field.to is not None:
            field.target = by_name.get(field.to)
            if field.target is None:
                report.add(field.lines["to"], f"There is no entity {field.to!r}; {hint(field.to, by_name)}")
    for entity, field in fields:
        if field.many and field.target:
            _pair(entity, field, field.target, report)
    _check_circles(entities, report)


def _pair(entity: Entity, field: Field, target: Entity, report: Report) -> None:
    """A has-many is the other end of a key that its target holds."""
    keys = {each.name: each for each in target.keys_to(entity)}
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
        field.inverse, key.inverse = key, field


def _check_circles(entities: list[Entity], report: Report) -> None:
    needs = {
        entity: {each.target: each for each in entity.columns if each.required and each.target}
        for entity in entities
    }
    try:
        TopologicalSorter(needs).prepare()
    except CycleError as error:
        circle = error.args[1][::-1]
        path = " -> ".join(each.name for each in circle)
        report.add(
            needs[circle[0]][circle[1]].lines["required"],
            f"Required relations form a circle ({path}), so no first row can be made. Make one optional",
        )

"""The `Rollup` feature: a parent's column that summarizes its children."""

from collections.abc import Iterator
from typing import Any

from sqlalchemy import ColumnElement
from sqlalchemy.orm import InstrumentedAttribute

from fastapi_maniflex.db.sql.scope import stray_tables
from fastapi_maniflex.errors import ApiError, ConfigurationError, hint
from fastapi_maniflex.feature_support.field_features import FieldFeature
from fastapi_maniflex.features.rollups.rules import RefreshOnRestore, RefreshParent
from fastapi_maniflex.features.rollups.summaries import Summaries, Summary
from fastapi_maniflex.model.declarative import mapper_of
from fastapi_maniflex.model.spec import ModelSpec
from fastapi_maniflex.model.types.kinds import NUMBERS, Kind
from fastapi_maniflex.pipeline.state.catalog import CompiledResource
from fastapi_maniflex.query.aggregates import add_aggregation
from fastapi_maniflex.query.fields import FieldResolver
from fastapi_maniflex.query.query import Query, Selection
from fastapi_maniflex.routing.registration import Registration, RegistrationHost
from fastapi_maniflex.setup.feature import Feature


class Rollup(FieldFeature):
    """Keeps a field equal to the count, sum, average, minimum or maximum of a row's live children.

    Examples are `Rollup("line_count", count=Line)` and `Rollup("total", sum=Line.amount)`. `where` is a
    condition that a child must meet to be included. `via` names the child's foreign key field, if it has
    several to this model.
    """

    def __init__(
        self,
        field: str,
        *,
        count: Any = None,
        sum: Any = None,
        avg: Any = None,
        min: Any = None,
        max: Any = None,
        where: Any = None,
        via: str | None = None,
    ) -> None:
        super().__init__(field)
        options = {"count": count, "sum": sum, "avg": avg, "min": min, "max": max}
        given = {function: source for function, source in options.items() if source is not None}
        if len(given) != 1:
            raise ConfigurationError(f"Rollup {field}: give exactly one of count=, sum=, avg=, min= and max=")
        function, source = given.popitem()
        if not (where is None or isinstance(where, ColumnElement | InstrumentedAttribute)):
            raise ConfigurationError(f"Rollup {field}: where= takes a condition such as Line.price > 0")
        self._via = via
        self._child: Any = source
        if function == "count" and mapper_of(source) is not None:
            self._summary = Summary(field, function, None, where)
        elif isinstance(source, InstrumentedAttribute):
            self._child = source.class_
            self._summary = Summary(field, function, source.key, where)
        else:
            example = "the child's class" if function == "count" else "a child's column, such as Line.amount"
            raise ConfigurationError(f"Rollup {field}: {function}= takes {example}")

    def _install_shared(self, registration: Registration) -> None:
        registration.problems.append(
            f"Rollup {self._summary.field} belongs to one model. Pass it to that resource's use()"
        )

    def _problems(self, model: ModelSpec) -> Iterator[str]:
        field = model.fields[self._summary.field]
        function = self._summary.function
        if field.is_key or field.column.computed is not None or model.view is not None:
            yield f"cannot write {field.name}. Choose an ordinary column"
        elif function in ("count", "sum") and field.info.default != 0:
            yield f"starts {field.name} at its default, which must be 0. Give it that default"
        elif function not in ("count", "sum") and not (field.column.nullable and field.info.default is None):
            yield f"has no {function} for a row without children. Let {field.name} be None, and default to it"

    def _add_to(self, registration: Registration, model: ModelSpec) -> None:
        groups = (registration.first or registration).feature_options.setdefault(Rollup, {})
        if any(each.field == self._summary.field for group in groups.values() for each in group.members):
            registration.problems.append(f"{model.name}.{self._summary.field} has two rollups. Keep one")
            return
        features: list[Feature] = [_ServerOwned(model.cls, self._summary.field)]
        if (summaries := groups.get((self._child, self._via))) is None:
            summaries = groups[self._child, self._via] = Summaries(model.cls, self._child, self._via)
            features.append(_Upkeep(summaries))
        summaries.members.append(self._summary)
        # These reach every registration of the two classes, whether it comes before this one or after.
        registration.host.use(features)

        def problems(parent: CompiledResource) -> list[str]:
            found = self._child_problems(registration.host, parent, summaries)
            return [f"{model.name}.{self._summary.field}: Rollup {problem}" for problem in found]

        registration.checks.append(problems)

    def _child_problems(
        self, host: RegistrationHost, parent: CompiledResource, summaries: Summaries
    ) -> Iterator[str]:
        summary = self._summary
        if self._child not in host.registrations or (child := host.registrations[self._child].model) is None:
            yield f"needs {self._child.__name__} to be registered. Use operations=[] for no routes"
            return
        if len(references := summaries.references(child)) != 1:
            names = [field.name for each in child.references for field in each.fields]
            advice = f"Name its field with via=; {hint(self._via or '', names)}"
            yield f"finds {len(references)} foreign keys from {child.name} to this model's key. {advice}"
            return
        if summary.where is not None and (tables := stray_tables(summary.where, child)):
            yield f"has a where= on {tables[0]}. Use only the columns of {child.name}"
        if self._child is summaries.parent and summary.source == summary.field:
            yield "cannot summarize the field that it writes. Choose another"
        resolver = FieldResolver(child, parent.limits, trusted=True)
        try:
            spec = summaries.aggregate_spec(child, [summary])
            result = add_aggregation(Query(Selection(child), 1), spec, resolver).outputs[-1].result
        except ApiError as error:
            yield f"cannot be computed: {error.message}"
            return
        kinds = (parent.model.fields[summary.field].codec.kind, result.codec.kind)
        if kinds[0] is not kinds[1] and not (set(kinds) <= set(NUMBERS) and kinds[0] is not Kind.INTEGER):
            yield f"gives a value of the kind {kinds[1]}, and the field is {kinds[0]}. Change its type"


class _ServerOwned(Feature):
    """Keeps clients from writing one field of a class."""

    def __init__(self, cls: type[Any], field: str) -> None:
        self._cls = cls
        self._field = field

    def _applies_to(self, model: ModelSpec) -> bool:
        return model.cls is self._cls

    def _install(self, registration: Registration) -> None:
        if registration.model is not None:
            registration.model.fields[self._field].writable = False


class _Upkeep(Feature):
    """Adds the write rules that keep one parent's summaries of one child class current."""

    def __init__(self, summaries: Summaries) -> None:
        self._summaries = summaries

    def _applies_to(self, model: ModelSpec) -> bool:
        return model.cls in (self._summaries.parent, self._summaries.child)

    def _install(self, registration: Registration) -> None:
        rules = registration.extensions.write_rules
        if registration.cls is self._summaries.child:
            rules.append(RefreshParent(self._summaries))
        if (
            registration.cls is self._summaries.parent
            and registration.model
            and registration.model.deletion_mark
        ):
            rules.append(RefreshOnRestore(self._summaries))
